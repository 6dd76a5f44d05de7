package keycloak

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/keycloak/internal/api"
	"github.com/writ/writ/adapters/keycloak/internal/rules"
)

// A compiled policy's name is SPACE:SYSTEM:DIGEST:NAME. A new version thus has new
// names, and is written beside the old one.
const (
	deployedSpace = "writ1:"
	scratchSpace  = "writ1-scratch."
	// abandonedAfter is the age at which a scratch copy is taken to be that of a process that was killed.
	abandonedAfter = 24 * time.Hour
)

// scratchSpaceOf is the same for each process of one instance, so that the last can clean up for all.
func scratchSpaceOf(instance string) string {
	id, err := ulid.ParseStrict(instance)
	if err != nil {
		id = ulid.MustNew(ulid.Now(), rand.Reader)
	}
	return fmt.Sprintf("%s%d.%s:", scratchSpace, id.Timestamp().Unix(), digest(id.String())[:10])
}

func abandoned(prefix string) bool {
	rest, isScratch := strings.CutPrefix(prefix, scratchSpace)
	began, _, _ := strings.Cut(rest, ".")
	seconds, err := strconv.ParseInt(began, 10, 64)
	return isScratch && err == nil && time.Since(time.Unix(seconds, 0)) > abandonedAfter
}

// systemPrefix starts the names of all versions of a system.
func systemPrefix(space, system string) string {
	if len(system) > 40 || strings.ToLower(system) != system { // some databases are blind to case
		system = system[:min(len(system), 30)] + "~" + digest(system)[:10]
	}
	return space + system + ":"
}

// prefixOf returns the SPACE:SYSTEM:DIGEST: of a compiled name, and "" for any other.
func prefixOf(name string) string {
	const digestLength = 16
	parts := strings.SplitAfterN(name, ":", 4)
	if len(parts) < 4 || parts[0] != deployedSpace && !strings.HasPrefix(name, scratchSpace) || len(parts[2]) != digestLength+1 {
		return ""
	}
	return strings.TrimSuffix(name, parts[3])
}

// A policyCopy is a compiled system under the names that it has in Keycloak.
type policyCopy struct {
	set       *rules.Set
	prefix    string
	resources []api.Resource
	policies  []api.Policy
	// ids finds a resource's id by its name less the prefix.
	ids map[string]string

	lastDrift atomic.Pointer[driftResult]
}

type driftResult struct {
	of    *inventory
	drift string
}

func (c *connection) newCopy(space, system string, set *rules.Set) *policyCopy {
	p := &policyCopy{set: set, prefix: systemPrefix(space, system) + set.Digest + ":", ids: map[string]string{}}
	p.resources, p.policies = set.Export(p.prefix)
	for i := range p.resources {
		r := &p.resources[i]
		r.ID = c.id(space, r.Name)
		p.ids[strings.TrimPrefix(r.Name, p.prefix)] = r.ID
	}
	return p
}

// An inventory is the compiled policies that Keycloak holds, whoever wrote them.
type inventory struct {
	mode      string
	resources map[string]*api.Resource
	policies  map[string]*api.Policy
	// counts has how many resources and policies there are under each prefix.
	counts map[string]int
	// marks has those of the states that use each copy, from all of its
	// resources. A copy that has no resource left has no entry.
	marks map[string][]owner.Mark
	// permissions names those on each resource.
	permissions map[string][]string
}

func (a *compiled) readInventory(ctx context.Context) (*inventory, int, error) {
	server, err := a.client.Export(ctx)
	if err != nil {
		return nil, 0, err
	}
	held := &inventory{
		mode: server.Mode, resources: map[string]*api.Resource{}, policies: map[string]*api.Policy{},
		counts: map[string]int{}, marks: map[string][]owner.Mark{}, permissions: map[string][]string{},
	}
	for i, r := range server.Resources {
		if prefix := prefixOf(r.Name); prefix != "" {
			held.resources[r.Name] = &server.Resources[i]
			held.counts[prefix]++
			marks := held.marks[prefix]
			for _, mark := range r.Attributes[writtenBy] {
				marks = append(marks, owner.Mark(mark))
			}
			slices.Sort(marks)
			held.marks[prefix] = slices.Compact(marks)
		}
	}
	for i, p := range server.Policies {
		if prefix := prefixOf(p.Name); prefix != "" {
			held.policies[p.Name] = &server.Policies[i]
			held.counts[prefix]++
		}
		for _, resource := range nameList(p.Config["resources"]) {
			held.permissions[resource] = append(held.permissions[resource], p.Name)
		}
	}
	return held, len(server.Resources) + len(server.Policies), nil
}

// nameList reads one of the JSON lists in a policy's config, and sorts it.
func nameList(list string) (names []string) {
	if json.Unmarshal([]byte(list), &names) != nil {
		return nil
	}
	slices.Sort(names)
	return names
}

// drift says how Keycloak differs from the copy, or returns "".
func (p *policyCopy) drift(held *inventory) string {
	j := p.lastDrift.Load()
	if j == nil || j.of != held {
		j = &driftResult{held, p.compare(held)}
		p.lastDrift.Store(j)
	}
	return j.drift
}

func (p *policyCopy) compare(held *inventory) string {
	for i := range p.policies {
		want := &p.policies[i]
		if have := held.policies[want.Name]; have == nil {
			return fmt.Sprintf("the policy %q is missing", want.Name)
		} else if !samePolicy(have, want) {
			return fmt.Sprintf("the policy %q was edited", want.Name)
		}
	}
	for _, want := range p.resources {
		if have := held.resources[want.Name]; have == nil {
			return fmt.Sprintf("the resource %q is missing", want.Name)
		} else if have.Type != "" || len(have.Scopes) > 0 || have.UserManaged {
			return fmt.Sprintf("the resource %q was edited", want.Name)
		} else if len(held.permissions[want.Name]) != 1 {
			return fmt.Sprintf("the resource %q was given another permission", want.Name)
		}
	}
	return ""
}

func samePolicy(a, b *api.Policy) bool {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a.Config)), maps.Keys(b.Config))
	return a.Type == b.Type && a.Logic == b.Logic && a.Strategy == b.Strategy && !slices.ContainsFunc(keys, func(key string) bool {
		if key == "applyPolicies" || key == "resources" {
			return !slices.Equal(nameList(a.Config[key]), nameList(b.Config[key]))
		}
		return a.Config[key] != b.Config[key]
	})
}
