package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/writ/writ/core"
	"github.com/writ/writ/core/internal/enforce"
	"github.com/writ/writ/envelope"
)

const (
	// keyHeader carries the proxy's own key, since Authorization is the end user's.
	keyHeader = "X-Writ-Key"
	// subjectHeader tells the application who was allowed, as TYPE:ID with the id percent-encoded.
	subjectHeader = "X-Writ-Subject"
)

// Headers by which proxies report a request, or by which some applications let a
// client say that it meant another one.
var (
	methodHeaders = []string{"X-Forwarded-Method", "X-Original-Method", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}
	uriHeaders    = []string{"X-Forwarded-Uri", "X-Original-Uri", "X-Original-Url", "X-Rewrite-Url"}
)

func (s *Server) mountGateway() error {
	settings := s.hub.Section("gateway")
	methodHeader := cmp.Or(settings.Get("method_header").Text(), methodHeaders[0])
	uriHeader := cmp.Or(settings.Get("uri_header").Text(), uriHeaders[0])
	// Caddy adds the client's query to this URL, so nothing is read from it.
	forwardAuth := func(w http.ResponseWriter, r *http.Request, _ caller) error {
		from, err := s.proxy(r)
		if err != nil {
			return err
		}
		e := s.decideProxied(r.Context(), from, proxied{
			system: r.PathValue("system"), method: singleHeader(r.Header, methodHeader), target: singleHeader(r.Header, uriHeader), header: r.Header,
		})
		if !e.Allowed() {
			enforce.Deny(&e).Write(w)
			return nil
		}
		maps.Copy(w.Header(), identityHeaders(&e))
		w.WriteHeader(http.StatusOK)
		return nil
	}
	s.handle("/v1/gateway", scopeOpen, forwardAuth)
	s.handle("/v1/gateway/{system}", scopeOpen, forwardAuth)
	s.mountEnvoy()
	return nil
}

// proxy authorizes a proxy's key like any caller's. Host and Origin are
// the end user's, so they are ignored here.
func (s *Server) proxy(r *http.Request) (caller, error) {
	return s.callerOf(r.Context(), r.Header.Get(keyHeader), scopeCheck)
}

// singleHeader returns a header that was sent once. With two, one is the client's.
func singleHeader(h http.Header, name string) string {
	if values := h.Values(name); len(values) == 1 {
		return values[0]
	}
	return ""
}

func identityHeaders(e *envelope.DecisionEnvelope) http.Header {
	return http.Header{subjectHeader: {e.Subject.Type + ":" + url.PathEscape(e.Subject.ID)}, enforce.DecisionHeader: {e.ID}}
}

// proxied is an end user's request, as a proxy reports it.
type proxied struct {
	system, method, target string
	header                 http.Header
}

// decideProxied decides a proxied request. One that cannot be turned into a check is still denied and logged.
func (s *Server) decideProxied(ctx context.Context, from caller, p proxied) envelope.DecisionEnvelope {
	ctx = enforce.WithEndUser(ctx)
	if from.name != "" {
		ctx = core.WithActor(ctx, from.name)
	}
	request, err := s.checkFor(from, p)
	if err != nil {
		path, _, _ := strings.Cut(p.target, "?") // a query may hold secrets
		return s.hub.Reject(ctx, request, fmt.Errorf("%.20q %.200q: %w", p.method, path, err))
	}
	return s.hub.Check(ctx, request)
}

func (s *Server) checkFor(from caller, p proxied) (request envelope.Request, err error) {
	request.Subject.Token = enforce.Bearer(p.header)
	system, err := s.gatewaySystem(from, p.system)
	if err != nil {
		return request, err
	}
	gateway := &system.Manifest.Gateway
	request.System, request.Subject.Type = system.Manifest.Name, gateway.SubjectType
	if request.Subject.Token == "" {
		return request, core.ErrNoToken
	}
	if err := p.checkUnambiguous(); err != nil {
		return request, err
	}
	segments, err := splitTarget(p.target)
	if err != nil {
		return request, err
	}
	mapped, err := gateway.Match(p.method, segments)
	if err != nil {
		return request, err
	}
	headers, params := map[string]any{}, map[string]any{}
	for _, name := range gateway.Headers {
		switch values := p.header.Values(name); len(values) {
		case 0:
		case 1:
			headers[name] = values[0]
		default:
			return request, fmt.Errorf("the header %s is given more than once", name)
		}
	}
	for name, value := range mapped.Parameters {
		params[name] = value
	}
	request.Action.Name, request.Resource = mapped.Action, envelope.Resource{Type: mapped.Resource.Type, ID: mapped.Resource.ID}
	request.Context = map[string]any{"method": p.method, "path": "/" + strings.Join(segments, "/"), "headers": headers, "params": params}
	return request, nil
}

// gatewaySystem returns the system that the proxy or its key names, or else the only one with routes.
func (s *Server) gatewaySystem(from caller, named string) (core.System, error) {
	name, err := from.resolveSystem(named)
	if err != nil {
		return core.System{}, err
	}
	if name != "" {
		if system, ok := s.hub.System(name); ok {
			return system, nil
		}
		return core.System{}, fmt.Errorf("no system is registered as %.80q", name)
	}
	systems := slices.DeleteFunc(s.hub.Systems(), func(system core.System) bool { return !system.Manifest.Gateway.Enabled() })
	if len(systems) != 1 {
		return core.System{}, fmt.Errorf("%d systems have gateway routes: have the proxy ask /v1/gateway/SYSTEM", len(systems))
	}
	return systems[0], nil
}

// checkUnambiguous refuses a request whose headers disagree. That also stops
// a forged pair behind a proxy that sets another pair than the configured one.
func (p proxied) checkUnambiguous() error {
	if p.method == "" || p.target == "" {
		return errors.New("the proxy must send the method and the URI, once each, in the headers that writ.yaml names")
	}
	for name, values := range p.header {
		// CGI-style servers read _ as -, so a header spelt that way is taken for the real one.
		plain := http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
		for _, value := range values {
			if slices.Contains(methodHeaders, plain) && value != p.method || slices.Contains(uriHeaders, plain) && originForm(value) != p.target ||
				strings.HasPrefix(plain, "X-Writ-") && strings.Contains(name, "_") {
				return fmt.Errorf("the header %.80q contradicts the proxy", name)
			}
		}
	}
	return nil
}

// originForm drops the scheme and host of a whole URL.
func originForm(target string) string {
	for _, scheme := range []string{"http://", "https://"} {
		if rest, ok := strings.CutPrefix(target, scheme); ok && strings.Contains(rest, "/") {
			return rest[strings.Index(rest, "/"):]
		}
	}
	return target
}
