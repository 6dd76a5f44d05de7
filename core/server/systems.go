package server

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Sizes of a page.
const (
	defaultDataPage, maxDataPage = 1000, 10_000
	defaultListPage, maxListPage = 100, 1000
)

func (s *Server) mountSystems() error {
	s.handleAdmin("GET /v1/systems", scopeWrite, s.listSystems, "limit", "cursor")
	s.handleAdmin("GET /v1/systems/{system}", scopeWrite, s.getSystem)
	s.handleAdmin("PUT /v1/systems/{system}", scopeAdmin, changeHandler(s.putSystem), "dry_run")
	s.handleAdmin("DELETE /v1/systems/{system}", scopeAdmin, changeHandler(s.deleteSystem), "dry_run")
	s.handleAdmin("GET /v1/systems/{system}/data", scopeWrite, s.readData, "limit", "cursor", "kind", "subject", "resource", "relation")
	s.handleAdmin("POST /v1/systems/{system}/data", scopeWrite, changeHandler(s.writeData), "dry_run")
	s.handleAdmin("GET /v1/systems/{system}/history", scopeWrite, s.history, "limit", "cursor", "manifests")
	s.handleAdmin("POST /v1/systems/{system}/rollback", scopeAdmin, changeHandler(s.rollback), "dry_run")
	s.mountKeys()
	return nil
}

// changeHandler reads a change's options, makes the change, and responds with its receipt.
func changeHandler(change func(adminCall, core.ChangeOptions) (core.Receipt, error)) func(adminCall) error {
	return func(c adminCall) error {
		dryRun, err := c.flag("dry_run")
		if err != nil {
			return err
		}
		var warnings document.Problems
		receipt, err := change(c, core.ChangeOptions{
			DryRun: dryRun, If: precondition(c.r.Header), Warn: func(p document.Problem) { warnings = append(warnings, p) },
		})
		if err != nil {
			return err
		}
		if tag := receipt.PolicyVersion; !dryRun && tag != "" {
			if strings.HasSuffix(c.r.Pattern, "/data") {
				tag = revisionTag(receipt.Revision)
			}
			c.w.Header().Set("ETag", strconv.Quote(tag))
		}
		return writeJSON(c.w, http.StatusOK, struct {
			core.Receipt
			Warnings document.Problems `json:"warnings,omitempty"`
		}{receipt, warnings})
	}
}

func revisionTag(revision uint64) string { return strconv.FormatUint(revision, 10) }

// precondition reads If-Match and If-None-Match. A policy version matches while
// the manifest is the same, and a revision while the data is too.
func precondition(header http.Header) func(*core.System) bool {
	must, mustNot := header.Values("If-Match"), header.Values("If-None-Match")
	matches := func(values []string, system *core.System) bool {
		return system != nil && slices.ContainsFunc(strings.Split(strings.Join(values, ","), ","), func(tag string) bool {
			// A proxy that compresses marks the tag as weak, though it names the same version.
			tag = strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`)
			return tag == "*" || tag == system.Manifest.Version || tag == revisionTag(system.Revision)
		})
	}
	return func(system *core.System) bool {
		return (len(must) == 0 || matches(must, system)) && !matches(mustNot, system)
	}
}

type systemSummary struct {
	System        string `json:"system"`
	PolicyVersion string `json:"policy_version"`
	Revision      uint64 `json:"revision"`
	Counts        struct {
		Subjects      int `json:"subjects"`
		Resources     int `json:"resources"`
		Relationships int `json:"relationships"`
	} `json:"counts"`
}

func summarize(system core.System) systemSummary {
	s := systemSummary{System: system.Manifest.Name, PolicyVersion: system.Manifest.Version, Revision: system.Revision}
	s.Counts.Subjects, s.Counts.Resources, s.Counts.Relationships = system.Data.Len()
	return s
}

func (s *Server) listSystems(c adminCall) error {
	limit, err := c.limit(maxListPage, maxListPage)
	if err != nil {
		return err
	}
	var answer struct {
		Systems    []systemSummary `json:"systems"`
		NextCursor string          `json:"next_cursor,omitempty"`
	}
	for _, system := range s.hub.Systems() {
		if name := system.Manifest.Name; name <= c.query.Get("cursor") || c.system != "" && name != c.system {
			continue
		}
		if len(answer.Systems) == limit {
			answer.NextCursor = answer.Systems[limit-1].System
			break
		}
		answer.Systems = append(answer.Systems, summarize(system))
	}
	return writeJSON(c.w, http.StatusOK, answer)
}

func (s *Server) getSystem(c adminCall) error {
	system, ok := s.hub.System(c.system)
	if !ok {
		return unknownSystem(c.system)
	}
	c.w.Header().Set("ETag", strconv.Quote(system.Manifest.Version))
	return writeJSON(c.w, http.StatusOK, struct {
		systemSummary
		Manifest *manifests.System `json:"manifest"`
	}{summarize(system), system.Manifest})
}

func (s *Server) putSystem(c adminCall, o core.ChangeOptions) (core.Receipt, error) {
	var system *manifests.System
	err := withBody(c.w, c.r, maxChangeBytes, func(body []byte) (err error) {
		system, err = manifests.ParseSystem("manifest", body)
		return err
	})
	if err != nil {
		return core.Receipt{}, err
	}
	if _, err := c.from.resolveSystem(system.Name); err != nil {
		return core.Receipt{}, err
	}
	if system.Name != c.system {
		return core.Receipt{}, badRequest(fmt.Errorf("the manifest is of the system %q, and the path names %.80q", system.Name, c.system))
	}
	return s.hub.RegisterWith(c.ctx, o, system)
}

func (s *Server) deleteSystem(c adminCall, o core.ChangeOptions) (core.Receipt, error) {
	return s.hub.RemoveWith(c.ctx, o, c.system)
}

func (s *Server) writeData(c adminCall, o core.ChangeOptions) (core.Receipt, error) {
	system, ok := s.hub.System(c.system)
	if !ok {
		return core.Receipt{}, unknownSystem(c.system)
	}
	var change manifests.Change
	err := withBody(c.w, c.r, maxChangeBytes, func(body []byte) (err error) {
		change, err = system.Manifest.ParseChange("body", body)
		return err
	})
	if err != nil {
		return core.Receipt{}, err
	}
	o.Roles = s.isAdmin(c.r)
	return s.hub.WriteWith(c.ctx, o, c.system, change)
}

func (s *Server) readData(c adminCall) error {
	system, ok := s.hub.System(c.system)
	if !ok {
		return unknownSystem(c.system)
	}
	limit, err := c.limit(defaultDataPage, maxDataPage)
	if err != nil {
		return err
	}
	selection := manifests.Selection{Kind: c.query.Get("kind"), Relation: c.query.Get("relation")}
	for name, into := range map[string]*envelope.Ref{"subject": &selection.Subject, "resource": &selection.Resource} {
		into.Type, into.ID, _ = strings.Cut(c.query.Get(name), ":")
		if into.Type == "" && c.query.Has(name) {
			return badRequest(fmt.Errorf("%s is TYPE or TYPE:ID", name))
		}
	}
	page, next, err := system.Data.Page(selection, c.query.Get("cursor"), limit)
	if err != nil {
		return badRequest(err)
	}
	c.w.Header().Set("ETag", strconv.Quote(revisionTag(system.Revision)))
	return writeJSON(c.w, http.StatusOK, struct {
		Revision      uint64                   `json:"revision"`
		Subjects      []manifests.Entity       `json:"subjects"`
		Resources     []manifests.Entity       `json:"resources"`
		Relationships []manifests.Relationship `json:"relationships"`
		NextCursor    string                   `json:"next_cursor,omitempty"`
	}{system.Revision, page.Subjects, page.Resources, page.Relationships, next})
}

func (s *Server) history(c adminCall) (err error) {
	var q core.HistoryQuery
	limit, err := c.limit(defaultListPage, maxListPage)
	if err != nil {
		return err
	}
	if q.Manifests, err = c.flag("manifests"); err != nil {
		return err
	}
	if cursor := c.query.Get("cursor"); cursor != "" {
		if q.Before, err = strconv.ParseUint(cursor, 10, 63); err != nil || q.Before == 0 {
			return badRequest(errors.New("the cursor is not one that an earlier page gave"))
		}
	}
	var answer struct {
		Changes    []core.PastChange `json:"changes"`
		NextCursor string            `json:"next_cursor,omitempty"`
	}
	q.Limit = limit + 1
	if answer.Changes, err = s.hub.History(c.ctx, c.system, q); err != nil {
		return err
	}
	if len(answer.Changes) == 0 && q.Before == 0 {
		return unknownSystem(c.system)
	}
	if len(answer.Changes) > limit {
		answer.Changes, answer.NextCursor = answer.Changes[:limit], revisionTag(answer.Changes[limit-1].Revision)
	}
	return writeJSON(c.w, http.StatusOK, answer)
}

func (s *Server) rollback(c adminCall, o core.ChangeOptions) (core.Receipt, error) {
	var to core.Past
	if err := readOptions(c, `{"revision": 7, "data": false} or {"policy_version": "sha256:..."}`, &to); err != nil {
		return core.Receipt{}, err
	}
	if to.Revision != 0 && to.PolicyVersion != "" || strings.ContainsRune(to.PolicyVersion, 0) {
		return core.Receipt{}, badRequest(errors.New("give a revision or a policy_version from the system's history, and not both"))
	}
	return s.hub.Rollback(c.ctx, o, c.system, to)
}
