// Package revocation commits revocations, holds them in a table that a check can
// query without waiting, and delivers them to Keycloak and Redis.
package revocation

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/writ/writ/envelope"
)

// Limits on a Request.
const (
	maxRoles       = 100
	maxReasonBytes = 1000
)

// Deadline is how long a step may take before it is late.
const Deadline = time.Minute

// Request says what to revoke: one of Session, Subject and Organization.
type Request struct {
	// Issuer is the iss claim of the tokens.
	Issuer string `json:"issuer"`
	// Session is their sid claim, Subject their sub, and Organization one of their organizations or their tenant.
	Session      string `json:"session,omitempty"`
	Subject      string `json:"subject,omitempty"`
	Organization string `json:"organization,omitempty"`
	// Entitlement leaves the organization's tokens working, and takes Roles from
	// its members until it is lifted. writ.yaml may list more roles for it.
	Entitlement string   `json:"entitlement,omitempty"`
	Roles       []string `json:"roles,omitempty"`
	// Suspend also denies later tokens, and checks with no token, until it is lifted.
	Suspend bool `json:"suspend,omitzero"`
	// Reason is a note for people.
	Reason string `json:"reason,omitempty"`
}

// Validate says what is wrong with the request, but does not check that its issuer is listed.
func (r *Request) Validate() error {
	names := slices.DeleteFunc([]string{r.Session, r.Subject, r.Organization}, func(name string) bool { return name == "" })
	switch {
	case r.Issuer == "":
		return errors.New("give issuer, as the tokens' iss claim has it")
	case len(names) != 1:
		return errors.New("give exactly one of session, subject and organization")
	case r.Suspend && (r.Session != "" || r.Entitlement != ""):
		return errors.New("suspend goes with a subject or a whole organization: remove it")
	case r.Entitlement != "" && r.Organization == "":
		return errors.New("an entitlement is an organization's: give organization")
	case r.Entitlement == "" && len(r.Roles) > 0:
		return errors.New("roles are those that an entitlement gates: give entitlement")
	case r.Entitlement != "" && len(r.Roles) == 0:
		return fmt.Errorf("the entitlement %.80q gates no role: give roles, or list them under revocation.entitlements in writ.yaml", r.Entitlement)
	case len(r.Roles) > maxRoles:
		return fmt.Errorf("an entitlement gates at most %d roles", maxRoles)
	case len(r.Reason) > maxReasonBytes:
		return fmt.Errorf("reason is longer than %d bytes", maxReasonBytes)
	}
	key := r.Key()
	fields := [][2]string{{"issuer", r.Issuer}, {string(key.Kind), key.Name}, {"entitlement", r.Entitlement}, {"reason", r.Reason}}
	fields = slices.DeleteFunc(fields, func(field [2]string) bool { return field[1] == "" })
	for _, role := range r.Roles {
		fields = append(fields, [2]string{"a role", role})
	}
	for _, field := range fields {
		if err := envelope.ValidateID(field[1]); err != nil {
			return fmt.Errorf("%s %w", field[0], err)
		}
	}
	return nil
}

// Key returns what the request is about.
func (r *Request) Key() Key {
	switch {
	case r.Session != "":
		return Key{Session, r.Issuer, r.Session}
	case r.Subject != "":
		return Key{Subject, r.Issuer, r.Subject}
	}
	return Key{Organization, r.Issuer, r.Organization}
}

// Revocation is a request that was accepted.
type Revocation struct {
	ID string `json:"id"`
	Request
	// GivenAs is the subject as the request wrote it, if that was not the bare sub. It is revoked under both names.
	GivenAs string `json:"given_as,omitempty"`
	// Source is "" for an operator's, or else what made it, such as "logout" or "scim".
	Source string `json:"source,omitempty"`
	// Revision is that of the change that made it, or that lifted it.
	Revision  uint64    `json:"revision"`
	Actor     string    `json:"actor,omitempty"`
	RevokedAt time.Time `json:"revoked_at"`
	// IssuedUntil is the last second whose tokens it covers for good. It means nothing for a session.
	IssuedUntil time.Time `json:"issued_until"`
	LiftedAt    time.Time `json:"lifted_at,omitzero"`
	LiftedBy    string    `json:"lifted_by,omitempty"`
	// Steps carry it beyond the hub. Checks never wait for them.
	Steps []Step `json:"steps"`
	// Reached is worked out for the answer about one revocation. It is never stored, and a list leaves it out.
	Reached *Reach `json:"reached,omitempty"`
}

// Reach is whom a revocation covers, of those whom one hub knows.
type Reach struct {
	// Nobody is set when all of the counts are 0, which is how a mistaken name looks.
	Nobody bool `json:"nobody"`
	// Tokens counts the unexpired tokens that the hub has verified, Subjects the stored
	// subjects of all systems, and Provisioned the users of the issuer's SCIM directory.
	Tokens      int `json:"tokens"`
	Subjects    int `json:"subjects"`
	Provisioned int `json:"provisioned"`
	// Summary says the same for people.
	Summary string `json:"summary"`
}

// Standing reports whether it is a suspension or an entitlement's, and has not been lifted.
func (r *Revocation) Standing() bool {
	return (r.Suspend || r.Entitlement != "") && r.LiftedAt.IsZero()
}

// The targets of steps.
const (
	ToKeycloak = "keycloak"
	ToRedis    = "redis"
)

// The states of a step.
const (
	Pending = "pending"
	Done    = "done"
	Skipped = "skipped"
)

// Step is the delivery of a revocation to one target.
type Step struct {
	// Target is "keycloak" or "redis".
	Target string `json:"target"`
	// State is "pending", "done", or "skipped" when the target has no such user or organization.
	State string `json:"state"`
	// Late is set when it has been pending, or was, for over a minute.
	Late       bool      `json:"late"`
	QueuedAt   time.Time `json:"queued_at"`
	FinishedAt time.Time `json:"finished_at,omitzero"`
	// Problem is why it is still pending, as of ProblemAt, or why it was skipped.
	Problem   string    `json:"problem,omitempty"`
	ProblemAt time.Time `json:"problem_at,omitzero"`
}

// Pending reports whether the step has yet to be done.
func (s Step) Pending() bool { return s.State == Pending }

// The versions of a stored Entry. An entry is written in the oldest version that can hold it.
const (
	Format = 1
	// FormatWithAlias adds GivenAs.
	FormatWithAlias = 2
)

// Entry is a revocation as it is stored. One that is in a Table must not be changed.
type Entry struct {
	Format int `json:"v"`
	Revocation
	// Version grows with every write of any entry. It is near the time in
	// microseconds, so that it grows across a state that was lost or restored too.
	Version int64 `json:"version"`
	// Ended are the sessions that Keycloak had. Their tokens are revoked even if they
	// were refreshed after the revocation, or name no organization.
	Ended []string `json:"ended,omitempty"`
	// Forget is when Session and Ended need no longer be known. It is set once the issuer has ended them.
	Forget time.Time `json:"forget,omitzero"`
	// Disabled is set before the hub disables the user, so that lifting enables no user whom another disabled.
	Disabled bool `json:"disabled,omitzero"`
}

// Clone returns a copy whose steps may be changed.
func (e *Entry) Clone() *Entry {
	c := *e
	c.Steps, c.Roles, c.Ended = append([]Step{}, e.Steps...), slices.Clone(e.Roles), slices.Clip(e.Ended)
	return &c
}

// Step returns the step for a target, or nil.
func (e *Entry) Step(target string) *Step {
	if i := slices.IndexFunc(e.Steps, func(s Step) bool { return s.Target == target }); i >= 0 {
		return &e.Steps[i]
	}
	return nil
}

// Awaits reports whether the step for a target is pending.
func (e *Entry) Awaits(target string) bool {
	step := e.Step(target)
	return step != nil && step.Pending()
}

// At returns the revocation as it stands at a moment.
func (e *Entry) At(now time.Time) Revocation {
	r := e.Clone().Revocation
	for i := range r.Steps {
		step, end := &r.Steps[i], now
		if !step.Pending() {
			end = step.FinishedAt
		}
		step.Late = end.Sub(step.QueuedAt) > Deadline
	}
	return r
}

// Query selects revocations. Its zero value selects all.
type Query struct {
	// Each of these that is set must be the revocation's own.
	Issuer, Session, Subject, Organization string
	// Standing keeps those that can be lifted, and Pending those with a step to do.
	Standing, Pending bool
	// Before, when set, selects only the revocations before that revision.
	Before uint64
	// Limit, when set, is the maximum number of results. Those of one revision are never split, so there may be more.
	Limit int
}

func (q *Query) selects(e *Entry) bool {
	is := func(wanted, own string) bool { return wanted == "" || wanted == own }
	return is(q.Issuer, e.Issuer) && is(q.Session, e.Session) && (is(q.Subject, e.Subject) || q.Subject == e.GivenAs) &&
		is(q.Organization, e.Organization) &&
		(!q.Standing || e.Standing()) && (q.Before == 0 || e.Revision < q.Before)
}
