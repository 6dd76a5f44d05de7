package manifests

import (
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/writ/writ/manifests/document"
)

// httpMethods are those of HTTP, of WebDAV and its extensions, and of caches and UPnP.
var httpMethods = strings.Fields(`GET HEAD POST PUT PATCH DELETE OPTIONS CONNECT TRACE QUERY
	ACL BIND CHECKIN CHECKOUT COPY LABEL LINK LOCK MERGE MKACTIVITY MKCALENDAR MKCOL MKREDIRECTREF MKWORKSPACE MOVE ORDERPATCH
	PROPFIND PROPPATCH REBIND REPORT SEARCH UNBIND UNCHECKOUT UNLINK UNLOCK UPDATE UPDATEREDIRECTREF
	BAN PURGE NOTIFY SUBSCRIBE UNSUBSCRIBE`)

var (
	// foreignParameter is how Express, Rails, Flask, Next.js, Remix and others write one. It
	// spares a custom method, as in things:batchGet, and the likes of OData's $metadata.
	foreignParameter = regexp.MustCompile(`(^|[-._(@~]):[A-Za-z_]|<.*>|^\[.*\]|^\$(\d|$|\w*([iI]d|ID|[sS]lug|[nN]ame)$)`)
	// A star, a question mark and a backslash are errors in a path, so they need no place here.
	pathExpression = regexp.MustCompile(`\[.*\]|[.)]\+|\||^\^|\$$`)
)

func (l *linter) routes() {
	for _, n := range l.section("gateway").Get("routes").Items() {
		r, err := l.route(n)
		if err != nil {
			continue
		}
		for _, method := range each(n.Get("method")) {
			if name := method.Text(); !slices.Contains(httpMethods, name) && !l.literals[name] {
				l.warn(method, "list each method, as in [GET, HEAD]"+orLiteral, "%.80s is no HTTP method, so no request takes this route by it", name)
			} else if l.hidden(name, r) {
				l.warn(n, "remove it, or one of the others", "more specific routes take every request for %s %.200s", name, r.template)
			}
		}
		for _, s := range r.segments {
			if s.kind != literalSegment {
				l.parameters[s.text] = true
			} else if !l.literals[s.text] && !l.literals[r.template] {
				l.pathPart(n.Get("path"), s.text)
			}
		}
		l.routeResource(n.Get("resource"), r)
	}
}

func (l *linter) pathPart(at *document.Node, text string) {
	const format = "%.80q in this path looks like %s, but matches only that very text"
	switch {
	case foreignParameter.MatchString(text):
		l.warn(at, "write a whole part as {name}, or the rest of the path as {name...}"+orLiteral, format, text, "another framework's parameter")
	case pathExpression.MatchString(text):
		l.warn(at, "write {name}, and test context.params in a policy"+orLiteral, format, text, "a regular expression")
	case strings.Contains(text, ","):
		l.warn(at, "give each path a route"+orLiteral, format, text, "a list")
	case strings.TrimSpace(text) != text || strings.HasSuffix(text, ".") || strings.ContainsFunc(text, unicode.IsControl):
		l.warn(at, "remove the space, the last dot or the control character", "a gateway refuses every path with the part %.80q, so no request takes this route", text)
	}
}

// routeResource warns of an id that was meant to come from the path. Every request
// is then about one resource, and the bans on the real ones are passed by.
func (l *linter) routeResource(at *document.Node, r *route) {
	id := r.resource.ID
	if r.literal || l.literals[id] {
		return
	}
	for _, s := range r.segments {
		if s.kind != literalSegment && (id == s.text || strings.Contains(id, "*") || strings.Contains(id, "${") || foreignParameter.MatchString(id)) {
			l.warn(at, "write "+r.resource.Type+":{"+s.text+"}"+orLiteral, "the id %.80q looks like a parameter, but stands for that very text", id)
			return
		}
	}
}

// hidden reports whether other routes take all the paths of one. Only one that ends
// in {name...} can be: any other is the most specific for some values of its parameters.
func (l *linter) hidden(method string, r *route) bool {
	// No route has this text as a part.
	const fresh = "*"
	g := &l.system.Gateway
	if r.segments[len(r.segments)-1].kind != restSegment {
		return false
	}
	var path []string
	for _, s := range r.segments {
		path = append(path, fresh)
		if s.kind == literalSegment {
			path[len(path)-1] = s.text
		}
	}
	// All paths that are longer than every route match in the same way.
	for longer := true; longer; path = append(path, fresh) {
		if !l.spend(len(g.routes[method]) * len(path)) {
			return false
		}
		first := slices.IndexFunc(g.routes[method], func(other *route) bool { _, ok := other.match(path, strings.EqualFold); return ok })
		if g.routes[method][first].template == r.template {
			return false
		}
		longer = slices.ContainsFunc(g.routes[method], func(other *route) bool { return len(other.segments) >= len(path) })
	}
	return true
}
