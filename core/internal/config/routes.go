package config

import (
	"cmp"
	"maps"
	"slices"

	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// A Route is one entry of routes. An empty system, typ or action matches all.
type Route struct {
	system, typ, action string
	Backends            []string
	// Combined is set when the route lists backends, even just one.
	Combined          bool
	Strategy          manifests.Strategy
	Otherwise, Shadow string
	at                *document.Node
}

func (r *Route) matches(system string, a *manifests.Action) bool {
	return cmp.Or(r.system, system) == system && cmp.Or(r.typ, a.Type) == a.Type && cmp.Or(r.action, a.Name) == a.Name
}

func (c *Config) readRoute(n *document.Node, problems *document.Problems) *Route {
	backend := func(name *document.Node) string {
		if _, known := c.Backends[name.Text()]; name != nil && !known {
			problems.Add(name, document.Suggest(name.Text(), maps.Keys(c.Backends)), "undefined backend %q", name.Text())
		}
		return name.Text()
	}
	r := &Route{
		system: n.Get("system").Text(), typ: n.Get("type").Text(), action: n.Get("action").Text(), at: n,
		Combined: n.Get("backends") != nil, Strategy: cmp.Or(manifests.Strategy(n.Get("strategy").Text()), manifests.Unanimous),
		Otherwise: backend(n.Get("otherwise")), Shadow: backend(n.Get("shadow")),
	}
	for _, name := range n.Get("backends").Items() {
		r.Backends = append(r.Backends, backend(name))
	}
	switch one := n.Get("backend"); {
	case r.Combined == (one != nil):
		problems.Add(n, "give it one of the two", "a route needs backend or backends")
	case one != nil && n.Get("strategy") != nil:
		problems.Add(n.Get("strategy"), "write backends: [...], or remove it", "strategy combines several backends")
	case one != nil:
		r.Backends = []string{backend(one)}
	}
	return r
}

// RouteFor returns the first route that matches. The last matches everything.
func (c *Config) RouteFor(system string, a *manifests.Action) *Route {
	return c.Routes[slices.IndexFunc(c.Routes, func(r *Route) bool { return r.matches(system, a) })]
}

// UnusedRoutes warns of each route that no action of the given systems takes.
func (c *Config) UnusedRoutes(systems []*manifests.System) (warnings document.Problems) {
	used := map[*Route]bool{}
	for _, system := range systems {
		for a := range system.Actions() {
			used[c.RouteFor(system.Name, a)] = true
		}
	}
	for _, route := range c.Routes {
		if route.at != nil && !used[route] && len(systems) > 0 {
			warnings.Warn(route.at, "check its names, and that no earlier route covers it", "no action in this folder takes this route")
		}
	}
	return warnings
}
