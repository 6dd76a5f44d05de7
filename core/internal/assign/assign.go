// Package assign lets the holder of a token assign and remove project roles, where the manifest allows that.
package assign

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/changelog"
	"github.com/writ/writ/core/internal/check"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/core/internal/registry"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Limits on a RoleChange.
const (
	maxRoleChanges  = 100
	maxProfileBytes = 320
)

// An Assigner changes project roles for the holders of tokens.
type Assigner struct {
	Registry *registry.Registry
	Pipeline *check.Pipeline
	Verifier *identity.Verifier
}

// A RoleChange assigns and removes project roles. Its fields mean what they do in core.RoleChange.
type RoleChange struct {
	Token          string
	Assign, Remove []manifests.Relationship
	Users          map[envelope.Ref]registry.User
}

// ChangeRoles makes a change if the manifest lets the token's holder make each part of it.
func (a *Assigner) ChangeRoles(ctx context.Context, o registry.Options, system string, rc RoleChange) (registry.Receipt, error) {
	entry, err := a.Registry.Lookup(ctx, system)
	if err == nil {
		err = rc.validate()
	}
	if err != nil {
		return registry.Receipt{}, err
	}
	change := manifests.Change{Write: manifests.Data{Relationships: rc.Assign}, Delete: manifests.Data{Relationships: rc.Remove}}
	// Checking once before the lock keeps an unauthorized caller, or a slow issuer, from holding up the system's other writers.
	first, err := a.authorize(ctx, entry.Snapshot(), rc.Token, change, false)
	if err != nil {
		return registry.Receipt{}, err
	}
	return a.Registry.ChangeRoles(ctx, o, entry, change, a.resolveUsers(ctx, first, rc), func(snap *catalog.Snapshot) error {
		_, err := a.authorize(ctx, snap, rc.Token, change, true)
		return err
	})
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

// authorize checks each part of a change. If all are allowed, it returns the first outcome.
func (a *Assigner) authorize(ctx context.Context, snap *catalog.Snapshot, token string, change manifests.Change, recheck bool) (*check.Outcome, error) {
	if snap == nil {
		return nil, registry.ErrUnknownSystem
	}
	system := snap.System
	if err := system.ValidateChange(change); err != nil {
		return nil, err
	}
	var requests []envelope.Request
	asked := map[manifests.Holders]bool{}
	for _, r := range slices.Concat(change.Delete.Relationships, change.Write.Relationships) {
		action, role := manifests.AssignAction(r.Relation), manifests.Holders{Ref: r.Resource, Relation: r.Relation}
		switch {
		case !system.ProjectRoles.IsRole(r.Resource.Type, r.Relation):
			return nil, document.Problems{{Message: fmt.Sprintf("%q is not a project role of %s", r.Relation, r.Resource.Type), Suggestion: "list it under project_roles"}}
		case !system.ProjectRoles.Assigning(system.Types[r.Resource.Type].Actions[action]):
			return nil, fmt.Errorf("%w: the manifest names nobody who may assign %s", registry.ErrNotAssigner, r.Relation)
		case !asked[role]:
			asked[role] = true
			requests = append(requests, envelope.Request{
				System: system.Name, Subject: envelope.Subject{Type: system.ProjectRoles.AssignerType(r.Resource.Type), Token: token},
				Action: envelope.Action{Name: action}, Resource: envelope.Resource{Type: r.Resource.Type, ID: r.Resource.ID},
			})
		}
	}
	outcomes := a.Pipeline.Authorize(ctx, requests, recheck)
	for _, outcome := range outcomes {
		e := &outcome.Envelope
		what := fmt.Sprintf("%s on %s:%s", e.Action, e.Resource.Type, e.Resource.ID)
		switch {
		case e.Failed:
			return nil, fmt.Errorf("%w, or %s could not be decided: %s (decision %s)", changelog.ErrUnavailable, what, e.Reason, e.ID)
		case !e.Allowed() || outcome.Token == nil:
			return nil, fmt.Errorf("%w: %s: %s (decision %s)", registry.ErrNotAssigner, what, e.Reason, e.ID)
		case outcome.OwnPolicies:
			return nil, fmt.Errorf("%w: %s is routed to a backend with its own policies: route it to one that takes the manifest's", registry.ErrNotAssigner, what)
		}
	}
	return &outcomes[0], nil
}

// resolveUsers gathers what can be known of the assigner and of the subjects.
func (a *Assigner) resolveUsers(ctx context.Context, allowed *check.Outcome, rc RoleChange) registry.Assignment {
	const lookupTime = 3 * time.Second
	token := allowed.Token
	who := registry.Assignment{Assigner: envelope.Ref{Type: allowed.Envelope.Subject.Type, ID: token.ID}, Users: map[envelope.Ref]registry.User{}}
	var subjects []envelope.Ref
	for _, r := range slices.Concat(rc.Assign, rc.Remove) {
		if r.SubjectRelation == "" && !r.Wildcard && r.Subject != who.Assigner && !slices.Contains(subjects, r.Subject) {
			subjects = append(subjects, r.Subject)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	users := make([]registry.User, len(subjects))
	var all sync.WaitGroup
	for i, subject := range subjects {
		users[i] = registry.User{Sub: subject.ID, Email: rc.Users[subject].Email, Username: rc.Users[subject].Username}
		if subject.Type == who.Assigner.Type {
			all.Go(func() { a.lookUp(ctx, token, subject.ID, &users[i]) })
		}
	}
	all.Wait()
	for i, subject := range subjects {
		who.Users[subject] = users[i]
	}
	who.Users[who.Assigner] = registry.User{Issuer: token.Issuer, Sub: token.Subject, Email: token.Email, Username: token.Username, Verified: true}
	return who
}

// lookUp asks the assigner's own realm about a subject, if writ.yaml has an account for that.
func (a *Assigner) lookUp(ctx context.Context, assigner *identity.Principal, id string, user *registry.User) {
	sub, sameIssuer := strings.CutPrefix(id, strings.TrimSuffix(assigner.ID, assigner.LocalID))
	admin, realm := a.Verifier.Admin(assigner.Issuer)
	if !sameIssuer || admin == nil || assigner.LocalID != assigner.Subject {
		return
	}
	found, err := admin.Realm(realm).User(ctx, sub)
	if err == nil && found.ID == sub {
		*user = registry.User{Issuer: assigner.Issuer, Sub: sub, Email: found.Email, Username: found.Username, Verified: true}
	}
}
