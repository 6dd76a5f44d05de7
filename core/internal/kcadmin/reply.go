package kcadmin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
)

const maxReplyBytes = 64 << 20

// Errors that a call wraps. The first two are given only on Keycloak's own word.
var (
	ErrNotFound = errors.New("not found")
	ErrExists   = errors.New("already exists")
	errRefused  = errors.New("refused; check the roles of the admin account in writ.yaml")
	errForeign  = errors.New("the answer is not that of Keycloak's admin API: check admin.url in writ.yaml, and that no proxy hides /admin")
)

// absence matches how Keycloak says that a thing does not exist. A proxy's 404,
// and Keycloak's own for a route that it lacks, name no thing. Keycloak spells
// "Sesssion" with a third s.
var absence = regexp.MustCompile(`(?i)^((realm|user|role|client|organization|sesss?ion) not found|could not find (role|client|group)\b.*` +
	`|group path does not exist|organizations not enabled for this realm)\.?$`)

// read decodes an answer into reply. With no reply it expects a status that has no body.
func read(response *http.Response, reply any) error {
	body, err := io.ReadAll(io.LimitReader(response.Body, maxReplyBytes))
	switch status := response.StatusCode; {
	case err != nil:
		return err
	case status/100 != 2:
		return failure(status, body)
	case reply == nil && (status == http.StatusCreated || status == http.StatusNoContent):
		return nil
	case reply == nil, string(bytes.TrimSpace(body)) == "null":
		return fmt.Errorf("status %d: %w", status, errForeign)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	if err := decoder.Decode(reply); err != nil {
		return fmt.Errorf("%w: %w", errForeign, err)
	}
	return nil
}

// A complaint is the body of one of Keycloak's errors.
type complaint struct {
	Error, ErrorMessage string
	// Field is the attribute that a user's profile was refused for. Errors is there when there are several.
	Field  string
	Errors []complaint
}

func (c complaint) String() string {
	if len(c.Errors) > 0 {
		return fmt.Sprint(c.Errors)
	}
	return strings.TrimPrefix(c.Field+": "+cmp.Or(c.ErrorMessage, c.Error), ": ")
}

func failure(status int, body []byte) error {
	var why complaint
	_ = json.Unmarshal(body, &why) // a body that is not JSON gives no reason
	switch {
	case status == http.StatusNotFound && absence.MatchString(why.String()):
		return ErrNotFound
	case status == http.StatusNotFound:
		return fmt.Errorf("status %d %.200q: %w", status, why, errForeign)
	case status == http.StatusConflict && why.ErrorMessage != "":
		return fmt.Errorf("%w: %.200s", ErrExists, why)
	case status == http.StatusUnauthorized || status == http.StatusForbidden:
		return errRefused
	}
	return fmt.Errorf("status %d %.200s", status, why)
}
