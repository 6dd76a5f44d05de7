package keycloak

import (
	"context"
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak/internal/api"
)

// maxConcurrentChecks is how many checks of one batch are sent to Keycloak at a time.
const maxConcurrentChecks = 16

// A connection is the state that the adapters of both sources share.
type connection struct {
	client          *api.Client
	freshness       freshness
	deployed        bool
	realm, clientID string
	// scratch starts the names of what an adapter that is not deployed makes.
	scratch string

	// lifetime ends at Close, and with it the reads that no check waits for.
	lifetime context.Context
	end      context.CancelFunc

	// applied has each system's last Update that succeeded, and warned its warnings.
	applied, warned sync.Map
}

// writes reports whether an update may change what a deployment shares.
func (c *connection) writes(u adapters.Update) bool { return c.deployed && u.Mode == adapters.Push }

// A position is the version and revision of one system that Keycloak last took.
type position struct {
	version  string
	revision uint64
	keep     []string
}

// isIncremental reports whether an update's Change is all that is new in it. If not, it
// forgets the position, since an Apply that then fails may leave Keycloak anywhere.
func (c *connection) isIncremental(u adapters.Update) bool {
	if u.Mode == adapters.DryRun {
		return false
	}
	last, _ := c.applied.Load(u.Name)
	at, _ := last.(position)
	if u.System != nil && u.Change != nil && at.version == u.System.Version && at.revision == u.Since && slices.Equal(at.keep, u.Keep) {
		return true
	}
	c.applied.Delete(u.Name)
	return false
}

func (c *connection) recordPosition(u adapters.Update) {
	if u.System != nil {
		c.applied.Store(u.Name, position{u.System.Version, u.Revision, u.Keep})
	}
}

// warn returns, as lines of a report, those of a system's warnings that the last comparison did not give.
func (c *connection) warn(u adapters.Update, warnings []string) (lines []string) {
	last, _ := c.warned.Load(u.Name)
	before, _ := last.(map[string]bool)
	now := map[string]bool{}
	for _, warning := range warnings {
		now[warning] = true
		if !before[warning] {
			lines = append(lines, "warning: "+warning)
		}
	}
	if u.Mode != adapters.DryRun {
		c.warned.Store(u.Name, now)
	}
	return lines
}

// idPrefix starts the id of every resource that Writ makes. Keycloak looks a
// permission up by id only if it holds a hyphen.
const idPrefix = "w1-"

// familyOf starts the ids of one system's resources, so that they are recognized as
// Writ's even if every other field is changed.
func familyOf(system string) string { return idPrefix + digest(system)[:8] + "-" }

// id returns a resource's id: 36 characters, unique across realms, with no # or comma.
func (c *connection) id(system string, identity ...string) string {
	return familyOf(system) + digest(slices.Concat([]string{c.realm, c.clientID, system}, identity)...)[:24]
}

func digest(parts ...string) string {
	sum := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(sum, "%d:%s", len(part), part)
	}
	return strings.ToLower(base32.StdEncoding.EncodeToString(sum.Sum(nil)))
}

// checkAll answers a batch, and names the permission in each answer.
func checkAll(ctx context.Context, queries []adapters.Query, check func(context.Context, *adapters.Query) (adapters.Answer, error)) []adapters.Answer {
	answers := make([]adapters.Answer, len(queries))
	each(len(queries), maxConcurrentChecks, func(i int) {
		q := &queries[i]
		answer, err := check(ctx, q)
		if err != nil {
			answer = adapters.Failed(err)
		}
		if answer.Diagnostics == nil {
			answer.Diagnostics = map[string]string{}
		}
		answer.Diagnostics["permission"] = q.Facts.Resource.Type + ":" + q.Facts.Resource.ID + "#" + q.Facts.Action
		answers[i] = answer
	})
	return answers
}

// each calls do for 0 to n-1, with at most concurrency calls at a time.
func each(n, concurrency int, do func(i int)) {
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			do(i)
		}
	}
	var others sync.WaitGroup
	for range min(n, concurrency) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
}

// granted keeps only the RPT's id, since the RPT is a working access token.
func granted(answer adapters.Answer, rpt *api.Token) adapters.Answer {
	if answer.Diagnostics == nil {
		answer.Diagnostics = map[string]string{}
	}
	answer.Allow, answer.Diagnostics["rpt_token_id"] = true, rpt.Claim("jti")
	return answer
}

func stale(format string, args ...any) error {
	return fmt.Errorf("%w: %s", adapters.PolicyStale, fmt.Sprintf(format, args...))
}

func incomplete(format string, args ...any) error {
	return fmt.Errorf("%w: %s", adapters.RequestIncomplete, fmt.Sprintf(format, args...))
}

// modeProblem says what is wrong with an enforcement mode, or returns "".
func modeProblem(mode string) string {
	if mode == api.Enforcing {
		return ""
	}
	return fmt.Sprintf("the client's policy enforcement mode is %.40s, and every check fails until it is %s", mode, api.Enforcing)
}
