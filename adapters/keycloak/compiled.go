package keycloak

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"sync"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/internal/loaded"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/adapters/keycloak/internal/rules"
	"github.com/writ/writ/manifests"
)

// compiled is the adapter for source: manifest.
type compiled struct {
	*connection
	// space starts the names of all that this adapter has in Keycloak.
	space     string
	inventory cache[*inventory]
	versions  loaded.Versions[compiledVersion]

	// writing is held for each Apply that looks at Keycloak, and guards the fields below it.
	writing sync.Mutex
	// hasScratch is set once a scratch copy may be there.
	hasScratch bool
	// deletions has, by prefix, the copies that are being deleted in the background.
	deletions map[string]deletion
}

type compiledVersion struct {
	*policyCopy
	version  string
	revision uint64
}

func newCompiled(c *connection) *compiled {
	a := &compiled{connection: c, space: deployedSpace, deletions: map[string]deletion{}}
	if !c.deployed {
		a.space = c.scratch
	}
	a.inventory.connection, a.inventory.read = c, a.readInventory
	return a
}

// Compile shows the names that a deployment would use.
func (a *compiled) Compile(_ context.Context, system *manifests.System) (adapters.Plan, error) {
	set, err := rules.Compile(system)
	if err != nil {
		return adapters.Plan{}, err
	}
	c := a.newCopy(deployedSpace, system.Name, set)
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	err = encoder.Encode(api.Server{
		Mode: api.Enforcing, Strategy: "UNANIMOUS", RemoteManagement: true,
		Resources: append([]api.Resource{}, c.resources...), Policies: append([]api.Policy{}, c.policies...),
	})
	return adapters.Plan{Refused: set.Refused, Text: text.String()}, err
}

func (a *compiled) Check(ctx context.Context, queries []adapters.Query) []adapters.Answer {
	return checkAll(ctx, queries, a.check)
}

func (a *compiled) check(ctx context.Context, q *adapters.Query) (answer adapters.Answer, err error) {
	v, err := a.versions.Get(q.Version)
	if err != nil {
		return answer, err
	}
	action := v.set.Action(q.Facts.Resource.Type, q.Facts.Action)
	if action == nil {
		return answer, incomplete("the action is not among those that were compiled")
	}
	allowed, denied := v.ids[action.Allowed], v.ids[action.Denied]
	var rpt *api.Token
	ask := func() (err error) {
		rpt, err = a.client.AskForAccount(ctx, action.Claims(&q.Facts), allowed, denied)
		return err
	}
	held, err := a.inventory.get(ctx)
	if err != nil {
		return answer, classify(err, ask)
	}
	if problem := modeProblem(held.mode); problem != "" {
		return answer, stale("%s", problem)
	}
	if drift := v.drift(held); drift != "" {
		return answer, stale("the compiled policies have drifted: %s", drift)
	}
	if err := ask(); err != nil {
		return answer, err
	}
	answer = adapters.Answer{Version: v.version, Revision: v.revision}
	switch {
	case rpt == nil:
		return answer, stale("Keycloak neither allows nor denies the action, so its policies were changed or removed")
	case rpt.Grants(allowed, "") && rpt.Grants(denied, ""):
		return answer, stale("Keycloak both allows and denies the action, so its policies or its enforcement mode were changed")
	case rpt.Grants(allowed, ""):
		return granted(answer, rpt), nil
	case rpt.Grants(denied, ""):
		return answer, nil
	}
	return answer, fmt.Errorf("%w: the RPT is about something else", adapters.PartialResult)
}

// List is empty: Keycloak is told of no subject and no resource.
func (*compiled) List(context.Context, adapters.Listing) ([]string, error) { return nil, nil }

func (a *compiled) Close() error {
	a.end()
	defer a.client.Close()
	a.writing.Lock()
	defer a.writing.Unlock()
	for prefix := range a.deletions {
		a.stopDeletion(prefix)
	}
	if !a.hasScratch {
		return nil
	}
	if err := a.client.Remove(context.Background(), a.space); err != nil {
		return fmt.Errorf("remove the scratch policies, whose names start with %q: %w", a.space, err)
	}
	a.hasScratch = false
	return nil
}
