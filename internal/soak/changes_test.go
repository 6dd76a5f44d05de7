//go:build linux

package soak

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/internal/testenv"
)

const (
	writeEvery, flipEvery = 200 * time.Millisecond, 3 * time.Second
	revokeEvery           = 250 * time.Millisecond
)

// change sends a change until it is acknowledged, and returns its revision. One
// that was answered 503 may have been made all the same.
func (r *run) change(method, path, body string) (revision uint64, acknowledged bool) {
	for ; r.t.Context().Err() == nil; time.Sleep(100 * time.Millisecond) {
		code, text := r.hub.Send(method, path, body)
		var receipt struct{ Revision uint64 }
		if code == http.StatusOK && json.Unmarshal(text, &receipt) == nil {
			return receipt.Revision, true
		}
		if code != http.StatusServiceUnavailable {
			r.violate("a change that was neither made nor put off", "%s %s: %d %.300s", method, path, code, text)
		}
	}
	return 0, false
}

// edit writes a workload's data, and now and then flips its manifest.
func (r *run) edit(l *workload) {
	writes, edition, flipped := 0, 0, time.Now()
	r.repeat(writeEvery, func() {
		if time.Since(flipped) > flipEvery {
			edition = (edition + 1) % editions
			if l.byFolder {
				r.save(l.system+".yaml", l.manifest(edition))
			} else if revision, ok := r.change(http.MethodPut, "/v1/systems/"+l.system, l.manifest(edition)); ok {
				l.floor.Store(revision)
			}
			flipped = time.Now()
		}
		sent := time.Now()
		if revision, ok := r.change(http.MethodPost, "/v1/systems/"+l.system+"/data", write(writes)); ok {
			l.floor.Store(revision)
			r.mu.Lock()
			defer r.mu.Unlock()
			l.written, l.wroteAt, writes = append(l.written, revision), sent, writes+1
		}
	})
}

// save replaces a file in the hub's folder in one step.
func (r *run) save(name, content string) {
	draft := filepath.Join(r.drafts, name)
	err := os.WriteFile(draft, []byte(content), 0o600)
	if err == nil {
		err = os.Rename(draft, filepath.Join(r.dir, name))
	}
	if err != nil {
		r.t.Error(err)
	}
}

// timeline works out a workload's states from its history. A write took effect at
// the first of its attempts that was made, which may not be the one acknowledged.
func (r *run) timeline(l *workload) (tl timeline, flips int) {
	type change struct {
		Revision      uint64
		Kind          string
		PolicyVersion string `json:"policy_version"`
	}
	var changes []change
	for cursor, more := "", true; more; more = cursor != "" {
		var page struct {
			Changes []change
			Next    string `json:"next_cursor"`
		}
		must(r.t, json.Unmarshal(r.hub.Must(http.MethodGet, "/v1/systems/"+l.system+"/history?limit=1000&cursor="+cursor, ""), &page))
		changes, cursor = append(changes, page.Changes...), page.Next
	}
	var now systemState
	for _, c := range slices.Backward(changes) {
		now.revision = c.Revision
		if c.Kind == "write" {
			before, _ := slices.BinarySearch(l.written, c.Revision)
			now.writes = before + 1
		} else if edition := l.editionOf[c.PolicyVersion]; edition != now.edition {
			now.edition, flips = edition, flips+1
		}
		tl = append(tl, now)
	}
	if now.writes != len(l.written) {
		r.violate("a history that lacks a write", "%s has %d of %d", l.system, now.writes, len(l.written))
	}
	for _, revision := range l.written {
		if !slices.ContainsFunc(tl, func(m systemState) bool { return m.revision == revision }) {
			r.violate("a history that lacks a write", "%s lacks revision %d", l.system, revision)
		}
	}
	return tl, flips
}

const doorManifest = `version: 1
system: door
subjects: {user: {}}
types: {door: {actions: {open: {allow: [member]}}}}
policies: {member: {rbac: {roles: [member]}}}
`

// revoke begins and ends sessions, which gives Redis its work. A token must open
// the door until its revocation is sent, and never once that is acknowledged.
func (r *run) revoke() {
	r.repeat(revokeEvery, func() {
		session := rand.Text()
		token := r.issuer.Token("ann", issuertest.Roles("member"), issuertest.Claims{"sid": session})
		opens := func() (allow, decided bool) {
			code, text := r.hub.Send(http.MethodPost, "/v1/check",
				fmt.Sprintf(`{"subject": {"type": "user", "token": %q}, "action": "open", "resource": {"type": "door", "id": "front"}}`, token))
			if code != http.StatusOK {
				return false, false
			}
			e := testenv.Envelope(r.t, text)
			return e.Allowed(), !e.Failed
		}
		before, decided := opens()
		if decided && !before {
			r.violate("a wrong deny that is not marked failed", "the live session %s", session)
		}
		if _, ok := r.change(http.MethodPost, "/v1/revocations", fmt.Sprintf(`{"issuer": %q, "session": %q}`, r.issuer.URL, session)); !ok {
			return
		}
		after, decided := opens()
		if after {
			r.violate("a wrong allow", "the revoked session %s", session)
		}
		r.mu.Lock()
		if before && decided {
			r.revoked++
			r.phase.revoked++
		}
		r.mu.Unlock()
	})
}

// unpublished returns how many revocations have yet to reach Redis, or -1 if the hub does not say.
func (r *run) unpublished() int {
	var page struct{ Revocations []json.RawMessage }
	if code, text := r.hub.Send(http.MethodGet, "/v1/revocations?pending=true", ""); code != http.StatusOK || json.Unmarshal(text, &page) != nil {
		return -1
	}
	return len(page.Revocations)
}
