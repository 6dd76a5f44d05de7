package manifests

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

// Gateway maps HTTP requests to actions and resources.
type Gateway struct {
	// SubjectType is the type of the token's subject.
	SubjectType string
	// Headers are the lower-case names of those that go into context.headers.
	Headers []string
	// routes has each method's routes, the most specific first.
	routes map[string][]*route
}

type route struct {
	template string
	segments []segment
	action   string
	// resource has {name} in its id where a parameter goes, unless literal is set.
	resource envelope.Ref
	literal  bool
}

type segment struct {
	kind segmentKind
	// text is a literal, or the name of a parameter.
	text string
}

// A segmentKind is lower the more specific it is.
type segmentKind int

const (
	literalSegment segmentKind = iota
	parameterSegment
	restSegment
)

// Mapped is what a gateway asks about one HTTP request.
type Mapped struct {
	Action   string
	Resource envelope.Ref
	// Parameters has the decoded values of the template's parameters.
	Parameters map[string]string
}

// Enabled reports whether the manifest has gateway routes.
func (g *Gateway) Enabled() bool { return len(g.routes) > 0 }

// Match finds the route for a method and a path's decoded segments. It refuses a
// request that an application could give to a more specific route.
func (g *Gateway) Match(method string, segments []string) (Mapped, error) {
	for _, r := range g.routes[method] {
		if _, ok := r.match(segments, strings.EqualFold); !ok {
			continue
		}
		parameters, ok := r.match(segments, func(a, b string) bool { return a == b })
		if !ok {
			return Mapped{}, fmt.Errorf("the path differs only in case from the route %s", r.template)
		}
		if moreSpecificRoute := g.moreSpecificRoute(r, method, segments); moreSpecificRoute != nil {
			return Mapped{}, fmt.Errorf("an application could give the request to the route %s", moreSpecificRoute.template)
		}
		m := Mapped{Action: r.action, Resource: r.resource, Parameters: parameters}
		if !r.literal {
			m.Resource.ID = idParameter.ReplaceAllStringFunc(m.Resource.ID, func(use string) string { return parameters[use[1:len(use)-1]] })
		}
		return m, nil
	}
	return Mapped{}, errors.New("no route of the manifest matches")
}

// moreSpecificRoute returns a more specific route than the chosen one, whose handler could
// serve the request: many routers overlook a trailing slash, let {name...} be
// empty, or answer HEAD as GET.
func (g *Gateway) moreSpecificRoute(chosen *route, method string, path []string) *route {
	routes := g.routes[method]
	if method == "HEAD" {
		routes = slices.Concat(routes, g.routes["GET"])
	}
	last := len(path) - 1
	readings := [][]string{path, append(slices.Clip(path), "")}
	if path[last] == "" {
		readings[1] = path[:last]
	}
	for _, r := range routes {
		shared := min(len(r.segments), len(chosen.segments))
		if bySpecificity(r.segments[:shared], chosen.segments[:shared]) >= 0 {
			continue
		}
		fits := func(path []string) bool { _, ok := r.match(path, strings.EqualFold); return ok }
		emptyRest := path[last] == "" && len(r.segments) == len(path) && r.segments[last].kind == restSegment
		if slices.ContainsFunc(readings, fits) || emptyRest && fits(append(path[:last:last], "-")) {
			return r
		}
	}
	return nil
}

func bySpecificity(x, y []segment) int {
	return slices.CompareFunc(x, y, func(x, y segment) int { return cmp.Compare(x.kind, y.kind) })
}

func (r *route) match(path []string, same func(a, b string) bool) (map[string]string, bool) {
	hasRest := r.segments[len(r.segments)-1].kind == restSegment
	if len(path) < len(r.segments) || len(path) > len(r.segments) && !hasRest {
		return nil, false
	}
	for i, s := range r.segments {
		if s.kind == literalSegment && !same(s.text, path[i]) || s.kind != literalSegment && path[i] == "" {
			return nil, false
		}
	}
	parameters := map[string]string{}
	for i, s := range r.segments {
		switch s.kind {
		case parameterSegment:
			parameters[s.text] = path[i]
		case restSegment:
			parameters[s.text] = strings.Join(path[i:], "/")
		}
	}
	return parameters, true
}

// gatewayContext declares what a gateway puts into the context, for policies to read.
func (b *builder) gatewayContext() {
	n := b.section("gateway")
	if n == nil {
		return
	}
	for name, typ := range map[string]Type{"method": TypeString, "path": TypeString, "headers": "map<string>", "params": "map<string>"} {
		if declared := b.system.Context[name]; declared != "" && declared != typ {
			b.problems.Add(n, "rename the one under context", "a gateway sets context.%s, with the type %s", name, typ)
		}
		b.system.Context[name] = typ
	}
}

func (b *builder) gateway() {
	n := b.section("gateway")
	if n == nil {
		return
	}
	g := Gateway{SubjectType: cmp.Or(n.Get("subject_type").Text(), "user"), routes: map[string][]*route{}}
	if b.system.SubjectType(g.SubjectType) == nil {
		b.report(cmp.Or(n.Get("subject_type"), n), "gateway.subject_type: ", undefined("subject type", g.SubjectType, b.system.Subjects))
	}
	for _, header := range n.Get("headers").Items() {
		name := strings.ToLower(header.Text())
		if slices.Contains([]string{"authorization", "proxy-authorization", "cookie", "x-writ-key"}, name) {
			b.problems.Add(header, "remove it", "%s holds a secret, and the context is logged", header.Text())
		}
		g.Headers = append(g.Headers, name)
	}
	first := map[string]*document.Node{}
	for _, item := range n.Get("routes").Items() {
		r, err := b.route(item)
		b.report(item, "", err)
		if err != nil {
			continue
		}
		for _, method := range append(item.Get("method").Strings(), item.Get("method").Text()) {
			if method == "" {
				continue
			}
			if before := first[method+r.shape()]; before != nil {
				b.problems.Add(item, "keep one", "duplicate route: %s %s matches what the one at %s does", method, r.template, before.Position())
			}
			first[method+r.shape()], g.routes[method] = item, append(g.routes[method], r)
		}
	}
	for routes := range maps.Values(g.routes) {
		slices.SortStableFunc(routes, func(x, y *route) int { return bySpecificity(x.segments, y.segments) })
	}
	b.system.Gateway = g
}

// shape is the same for two routes that match the same paths, whatever their case.
func (r *route) shape() string {
	var shape strings.Builder
	for _, s := range r.segments {
		shape.WriteString("/" + [...]string{strings.ToLower(s.text), "{}", "{...}"}[s.kind])
	}
	return shape.String()
}

var (
	pathParameter = regexp.MustCompile(`^\{(\w+)(\.\.\.)?\}$`)
	idParameter   = regexp.MustCompile(`\{\w+\}`)
	// adjacentParameters could give two paths one id: a-b with c, and a with b-c.
	adjacentParameters = regexp.MustCompile(`\}[^/]*\{`)
)

func (b *builder) route(n *document.Node) (*route, error) {
	r := &route{template: n.Get("path").Text(), action: n.Get("action").Text()}
	parameters := map[string]segmentKind{}
	parts := strings.Split(r.template, "/")
	if len(parts) < 2 || parts[0] != "" {
		return nil, fixableError{"a route's path must start with /", "write one such as /invoices/{id}"}
	}
	for i, part := range parts[1:] {
		s, last := segment{text: part}, i == len(parts)-2
		if m := pathParameter.FindStringSubmatch(part); m != nil && parameters[m[1]] == literalSegment && (m[2] == "" || last) {
			s = (segment{parameterSegment, m[1]})
			if m[2] != "" {
				s.kind = restSegment
			}
			parameters[s.text] = s.kind
		} else if strings.ContainsAny(part, `{}*?#%;\`) || strings.Trim(part, ".") == "" && (part != "" || !last) {
			return nil, fixableError{fmt.Sprintf("%.80q cannot be a part of a route's path", part), "use plain text, a new {name}, or as the last part {name...}"}
		}
		r.segments = append(r.segments, s)
	}

	var hasID bool
	r.resource.Type, r.resource.ID, hasID = strings.Cut(n.Get("resource").Text(), ":")
	if !hasID {
		r.resource.ID, r.literal = r.template, true
	}
	t := b.system.Types[r.resource.Type]
	switch {
	case t == nil:
		return nil, undefined("resource type", r.resource.Type, b.system.Types)
	case t.Actions[r.action] == nil:
		return nil, undefined("action", r.action, t.Actions)
	case r.literal:
		return r, nil
	case r.resource.ID == "" || strings.ContainsAny(idParameter.ReplaceAllString(r.resource.ID, ""), "{}") || adjacentParameters.MatchString(r.resource.ID):
		return nil, fixableError{"the resource's id is malformed", "write one such as invoice:{id}, with a / between any two parameters"}
	}
	for _, use := range idParameter.FindAllString(r.resource.ID, -1) {
		if name := use[1 : len(use)-1]; parameters[name] == literalSegment {
			return nil, undefined("path parameter", name, parameters)
		}
	}
	return r, nil
}
