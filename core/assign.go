package core

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/writ/writ/adapters"
	tokens "github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/kcadmin"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Limits on a RoleChange.
const (
	maxRoleChanges  = 100
	maxProfileBytes = 320
)

// RoleChange assigns and removes project roles, all at once or not at all.
type RoleChange struct {
	// Token is the assigner's own access token.
	Token          string
	Assign, Remove []manifests.Relationship
	// Users has what the caller says of the subjects' emails and usernames. It is
	// used for those of whom no issuer has told.
	Users map[envelope.Ref]User
}

// assignment is who makes a RoleChange, and what is known of the users in it.
type assignment struct {
	assigner envelope.Ref
	users    map[envelope.Ref]User
}

// ChangeRoles makes a change if the manifest lets the token's holder make each
// part of it. Each is an ordinary check of manifests.AssignAction, and is logged as one.
func (h *Hub) ChangeRoles(ctx context.Context, o ChangeOptions, system string, rc RoleChange) (Receipt, error) {
	s, err := h.registered(ctx, system)
	if err != nil {
		return Receipt{}, err
	}
	if err := rc.validate(); err != nil {
		return Receipt{}, err
	}
	change := manifests.Change{Write: manifests.Data{Relationships: rc.Assign}, Delete: manifests.Data{Relationships: rc.Remove}}
	// The first time keeps a stranger, and a slow issuer, from holding up the system's other writers.
	first, err := h.authorizeAssigner(ctx, s.current.Load(), rc.Token, change, h.decide)
	if err != nil {
		return Receipt{}, err
	}
	who := h.introduce(ctx, first, rc)
	receipt, err := h.holding(ctx, s, o.DryRun, func(held context.Context) (Receipt, error) {
		// No replica can now take the assigner's own role away before the change is made.
		snap := s.current.Load()
		if _, err := h.authorizeAssigner(ctx, snap, rc.Token, change, h.recheck); err != nil {
			return Receipt{}, err
		}
		return h.propose(held, o, s, func(d *draft, now *snapshot) error {
			if now != snap {
				return h.unavailable(errLockLost)
			}
			d.PolicyVersion = now.system.Version
			if change := effective(now.data, change); change.Write.Len()+change.Delete.Len() > 0 {
				d.Kind, d.Effect, d.assignment = "roles", store.Write, &who
				d.setData(change)
				d.detail = map[string]any{"assigner": who.assigner, "change": change}
			}
			return now.admitWrite(d.Data, true)
		})
	})
	if err == nil {
		h.settle(ctx, s)
	}
	return receipt, err
}

// recheck is decide for calls whose allow is in the log already.
func (h *Hub) recheck(ctx context.Context, options CheckOptions, calls []call) {
	if h.judge(ctx, options, calls); slices.ContainsFunc(calls, func(c call) bool { return !c.envelope.Allowed() }) {
		h.record(ctx, calls)
	}
}

func (rc *RoleChange) validate() error {
	var problems document.Problems
	if n := len(rc.Assign) + len(rc.Remove); n == 0 || n > maxRoleChanges {
		problems.Add(nil, "", "give from 1 to %d roles to assign or remove", maxRoleChanges)
	}
	for _, user := range rc.Users {
		if len(user.Email) > maxProfileBytes || len(user.Username) > maxProfileBytes {
			problems.Add(nil, "shorten it", "an email or username is longer than %d bytes", maxProfileBytes)
		}
	}
	if rc.Token == "" {
		problems.Add(nil, "give the assigner's own access token", "the token is missing")
	}
	return problems.Err()
}

// authorizeAssigner returns one of the checks that allowed a change.
func (h *Hub) authorizeAssigner(ctx context.Context, snap *snapshot, token string, change manifests.Change, decide func(context.Context, CheckOptions, []call)) (*call, error) {
	if snap == nil {
		return nil, ErrUnknownSystem
	}
	system := snap.system
	if err := system.ValidateChange(change); err != nil {
		return nil, err
	}
	var calls []call
	asked := map[manifests.Holders]bool{}
	for _, r := range slices.Concat(change.Delete.Relationships, change.Write.Relationships) {
		action, role := manifests.AssignAction(r.Relation), manifests.Holders{Ref: r.Resource, Relation: r.Relation}
		switch {
		case !system.ProjectRoles.IsRole(r.Resource.Type, r.Relation):
			return nil, document.Problems{{Message: fmt.Sprintf("%q is not a project role of %s", r.Relation, r.Resource.Type), Suggestion: "list it under project_roles"}}
		case !system.ProjectRoles.Assigning(system.Types[r.Resource.Type].Actions[action]):
			return nil, fmt.Errorf("%w: the manifest names nobody who may assign %s", ErrNotAssigner, r.Relation)
		case !asked[role]:
			asked[role], calls = true, append(calls, call{request: envelope.Request{
				System: system.Name, Subject: envelope.Subject{Type: system.ProjectRoles.AssignerType(r.Resource.Type), Token: token},
				Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: r.Resource.Type, ID: r.Resource.ID},
			}})
		}
	}
	decide(ctx, CheckOptions{}, calls)
	for i := range calls {
		c := &calls[i]
		e, what := &c.envelope, fmt.Sprintf("%s on %s:%s", c.request.Action.Name, c.request.Resource.Type, c.request.Resource.ID)
		switch {
		case e.Failed:
			return nil, fmt.Errorf("%w, or %s could not be decided: %s (decision %s)", ErrUnavailable, what, e.Reason, e.ID)
		case !e.Allowed() || c.principal.token == nil:
			return nil, fmt.Errorf("%w: %s: %s (decision %s)", ErrNotAssigner, what, e.Reason, e.ID)
		case slices.ContainsFunc(c.targets, func(t target) bool { return t.feed.backend.config.Source == adapters.Backend }):
			return nil, fmt.Errorf("%w: %s is routed to a backend with its own policies: route it to one that takes the manifest's", ErrNotAssigner, what)
		}
	}
	return &calls[0], nil
}

// introduce gathers what can be known of the assigner and of the subjects.
func (h *Hub) introduce(ctx context.Context, c *call, rc RoleChange) assignment {
	const lookupTime = 3 * time.Second
	token := c.principal.token
	who := assignment{assigner: envelope.Ref{Type: c.request.Subject.Type, ID: token.ID}, users: map[envelope.Ref]User{}}
	var subjects []envelope.Ref
	for _, r := range slices.Concat(rc.Assign, rc.Remove) {
		if r.SubjectRelation == "" && !r.Wildcard && r.Subject != who.assigner && !slices.Contains(subjects, r.Subject) {
			subjects = append(subjects, r.Subject)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	users := make([]User, len(subjects))
	var all sync.WaitGroup
	for i, subject := range subjects {
		users[i] = User{Sub: subject.ID, Email: rc.Users[subject].Email, Username: rc.Users[subject].Username}
		if subject.Type == who.assigner.Type {
			all.Go(func() { h.lookUp(ctx, token, subject.ID, &users[i]) })
		}
	}
	all.Wait()
	for i, subject := range subjects {
		who.users[subject] = users[i]
	}
	who.users[who.assigner] = User{Issuer: token.Issuer, Sub: token.Subject, Email: token.Email, Username: token.Username, Verified: true}
	return who
}

// lookUp asks the assigner's own realm about a subject, if writ.yaml has an account for that.
func (h *Hub) lookUp(ctx context.Context, assigner *tokens.Principal, id string, user *User) {
	sub, sameIssuer := strings.CutPrefix(id, strings.TrimSuffix(assigner.ID, assigner.LocalID))
	admin, realm := h.identity.verifier.Admin(assigner.Issuer)
	if !sameIssuer || admin == nil || assigner.LocalID != assigner.Subject {
		return
	}
	found, err := kcadmin.Get[struct{ ID, Email, Username string }](ctx, admin, kcadmin.At(realm, "users", sub))
	if err == nil && found.ID == sub {
		*user = User{Issuer: assigner.Issuer, Sub: sub, Email: found.Email, Username: found.Username, Verified: true}
	}
}
