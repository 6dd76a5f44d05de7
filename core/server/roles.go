package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func (s *Server) mountRoles() error {
	s.handleAdmin("POST /v1/systems/{system}/roles", scopeWrite, changeHandler(s.changeRoles), "dry_run")
	s.handleAdmin("GET /v1/systems/{system}/roles", scopeWrite, rolePage("roles", s.hub.Roles), "limit", "cursor", "subject", "resource")
	s.handleAdmin("GET /v1/systems/{system}/roles/history", scopeWrite, rolePage("events", s.hub.RoleHistory), "limit", "cursor", "subject", "resource")
	return nil
}

// isAdmin reports whether a request's key could change the manifest, and so gains nothing by bypassing its rules.
func (s *Server) isAdmin(r *http.Request) bool {
	_, err := s.authorize(r, scopeAdmin)
	return err == nil
}

// A roleItem is a relationship, with what the caller knows of its subject.
type roleItem struct {
	Subject   jsontext.Value `json:"subject"`
	Role      string         `json:"role"`
	Resource  jsontext.Value `json:"resource"`
	Condition jsontext.Value `json:"condition"`
	Email     string         `json:"email"`
	Username  string         `json:"username"`
}

// relationship reads the item as one to "write" or to "delete".
func (item roleItem) relationship(system *manifests.System, name, verb string) (r manifests.Relationship, err error) {
	fields := map[string]any{"subject": item.Subject, "relation": item.Role, "resource": item.Resource}
	if item.Condition != nil {
		fields["condition"] = item.Condition
	}
	text, err := json.Marshal(map[string]map[string][]any{verb: {"relationships": {fields}}})
	if err != nil {
		return r, badRequest(err)
	}
	change, err := system.ParseChange(name, text)
	if read := append(change.Write.Relationships, change.Delete.Relationships...); err == nil && len(read) == 1 {
		return read[0], nil
	}
	return r, cmp.Or[error](err, badRequest(errors.New(name+" needs a subject, a role and a resource")))
}

func (s *Server) changeRoles(c adminCall, o core.ChangeOptions) (core.Receipt, error) {
	system, ok := s.hub.System(c.system)
	if !ok {
		return core.Receipt{}, unknownSystem(c.system)
	}
	var body struct {
		Token  string     `json:"token"`
		Assign []roleItem `json:"assign"`
		Remove []roleItem `json:"remove"`
	}
	const form = `{"token": "...", "assign": [{"subject": "user:ann", "role": "researcher", "resource": "project:p1"}], "remove": []}`
	if err := readOptions(c, form, &body); err != nil {
		return core.Receipt{}, err
	}
	change := core.RoleChange{Token: body.Token, Users: map[envelope.Ref]core.User{}}
	for _, list := range []struct {
		name, verb string
		items      []roleItem
		into       *[]manifests.Relationship
	}{{"assign", "write", body.Assign, &change.Assign}, {"remove", "delete", body.Remove, &change.Remove}} {
		for i, item := range list.items {
			r, err := item.relationship(system.Manifest, fmt.Sprintf("%s[%d]", list.name, i), list.verb)
			if err != nil {
				return core.Receipt{}, err
			}
			*list.into = append(*list.into, r)
			if item.Email != "" || item.Username != "" {
				change.Users[r.Subject] = core.User{Email: item.Email, Username: item.Username}
			}
		}
	}
	return s.hub.ChangeRoles(c.ctx, o, c.system, change)
}

// rolePage answers with a page of what read returns, under a name.
func rolePage[T any](name string, read func(context.Context, string, core.RoleQuery) ([]T, string, error)) func(adminCall) error {
	return func(c adminCall) (err error) {
		q := core.RoleQuery{Cursor: c.query.Get("cursor")}
		if q.Limit, err = c.limit(defaultListPage, maxListPage); err != nil {
			return err
		}
		for side, into := range map[string]*envelope.Ref{"subject": &q.Subject, "resource": &q.Resource} {
			into.Type, into.ID, _ = strings.Cut(c.query.Get(side), ":")
			if c.query.Has(side) && (into.Type == "" || into.ID == "") {
				return badRequest(fmt.Errorf("%s is TYPE:ID", side))
			}
		}
		page, next, err := read(c.ctx, c.system, q)
		if err != nil {
			return err
		}
		answer := map[string]any{name: page}
		if next != "" {
			answer["next_cursor"] = next
		}
		return writeJSON(c.w, http.StatusOK, answer)
	}
}
