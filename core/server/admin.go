package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core"
	"github.com/writ/writ/manifests/document"
)

// Limits on the routes that read and change the state.
const (
	maxChangeBytes = 32 << 20
	maxOptionBytes = 64 << 10
	maxProblems    = 100
	// changeTimeout bounds such a request, which may have an engine load a great deal of data.
	changeTimeout = 15 * time.Minute
)

// An adminCall is a request to read or change the state.
type adminCall struct {
	w     http.ResponseWriter
	r     *http.Request
	ctx   context.Context
	from  caller
	query url.Values
	// system is the one in the path, or else the caller's own, or "".
	system string
}

// handleAdmin adds a route that reads or changes the state, after catching up with
// every change that any replica has acknowledged. It refuses a query parameter that is not one of
// parameters, since a misspelt dry_run would make the change.
func (s *Server) handleAdmin(pattern string, needs scope, answer func(adminCall) error, parameters ...string) {
	s.handle(pattern, needs, func(w http.ResponseWriter, r *http.Request, from caller) (err error) {
		c := adminCall{w: w, r: r, from: from}
		if c.system, err = from.resolveSystem(r.PathValue("system")); err != nil {
			return err
		}
		if name := r.PathValue("system"); strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return unknownSystem(name)
		}
		if c.query, err = url.ParseQuery(r.URL.RawQuery); err != nil {
			return badRequest(fmt.Errorf("read the query: %w", err))
		}
		for _, name := range slices.Sorted(maps.Keys(c.query)) {
			if !slices.Contains(parameters, name) {
				return badRequest(document.Problems{{
					Message: fmt.Sprintf("unknown query parameter %.80q", name), Suggestion: document.Suggest(name, slices.Values(parameters)),
				}})
			}
		}
		deadline, control := time.Now().Add(changeTimeout), http.NewResponseController(w)
		_, _ = control.SetReadDeadline(deadline), control.SetWriteDeadline(deadline.Add(time.Minute)) // some writers have no deadline to move
		var cancel context.CancelFunc
		c.ctx, cancel = context.WithDeadline(r.Context(), deadline)
		defer cancel()
		// While the database is unavailable, reads are answered from memory for as long as checks are.
		if err := s.hub.Refresh(c.ctx); err != nil && (r.Method != http.MethodGet || s.hub.Ready() != nil) {
			return httpErrorFor(err)
		}
		if err := context.Cause(c.ctx); errors.Is(err, core.ErrKeyEnded) {
			return err
		}
		if err := s.hub.Ready(); err != nil {
			return newHTTPError(http.StatusServiceUnavailable, "unavailable", "%v", err)
		}
		w.Header().Set("Cache-Control", "no-store")
		return httpErrorFor(answer(c))
	})
}

func unknownSystem(name string) error {
	return newHTTPError(http.StatusNotFound, "unknown_system", "no system is registered as %.80q", name)
}

// httpErrorFor gives the hub's errors their statuses, and leaves any other as it is.
func httpErrorFor(err error) error {
	if _, done := errors.AsType[*httpError](err); done || err == nil {
		return err
	}
	problems, listed := errors.AsType[document.Problems](err)
	_, passing := errors.AsType[adapters.Failure](err)
	r := &httpError{Message: err.Error(), Problems: problems[:min(len(problems), maxProblems)]}
	switch {
	case errors.Is(err, core.ErrNotTaken) && passing:
		r.status, r.Code = http.StatusServiceUnavailable, "backend_unavailable"
	case errors.Is(err, core.ErrNotTaken):
		r.status, r.Code = http.StatusUnprocessableEntity, "backend_refused"
	case errors.Is(err, core.ErrUnavailable):
		r.status, r.Code, r.Problems = http.StatusServiceUnavailable, "unavailable", nil
	case errors.Is(err, core.ErrUnknownSystem):
		r.status, r.Code = http.StatusNotFound, "unknown_system"
	case errors.Is(err, core.ErrNotFound):
		r.status, r.Code = http.StatusNotFound, "not_found"
	case errors.Is(err, core.ErrPrecondition):
		r.status, r.Code = http.StatusPreconditionFailed, "precondition_failed"
	case errors.Is(err, core.ErrNotAssigner):
		r.status, r.Code = http.StatusForbidden, "not_assigner"
	case errors.Is(err, core.ErrSeparation):
		r.status, r.Code = http.StatusConflict, "separation_of_duty"
	case errors.Is(err, core.ErrOrphans):
		r.status, r.Code = http.StatusConflict, "orphaned_data"
	case errors.Is(err, core.ErrConflict):
		r.status, r.Code = http.StatusConflict, "conflict"
	case listed:
		r.status, r.Code, r.Message = http.StatusBadRequest, "invalid_request", r.Problems.Error()
		if more := len(problems) - len(r.Problems); more > 0 {
			r.Message += fmt.Sprintf("\nand %d more", more)
		}
	default:
		return err
	}
	return r
}

// flag reads a query parameter that is true or false. With no value it is true.
func (c adminCall) flag(name string) (bool, error) {
	if text := c.query.Get(name); text != "" {
		value, err := strconv.ParseBool(text)
		if err != nil {
			return false, badRequest(fmt.Errorf("%s is true or false, not %.80q", name, text))
		}
		return value, nil
	}
	return c.query.Has(name), nil
}

// limit reads how many items a page may hold.
func (c adminCall) limit(otherwise, most int) (int, error) {
	if !c.query.Has("limit") {
		return otherwise, nil
	}
	limit, err := strconv.Atoi(c.query.Get("limit"))
	if err != nil || limit < 1 || limit > most {
		return 0, badRequest(fmt.Errorf("limit is a number from 1 to %d", most))
	}
	return limit, nil
}

// readOptions reads a small JSON object. With no body it does not change into.
func readOptions[T any](c adminCall, form string, into *T) error {
	return withBody(c.w, c.r, maxOptionBytes, func(body []byte) error {
		body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
		if len(body) > 0 && json.Unmarshal(body, into, json.RejectUnknownMembers(true)) != nil {
			return badRequest(fmt.Errorf("the body must be JSON of the form %s", form))
		}
		return nil
	})
}
