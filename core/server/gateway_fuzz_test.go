package server_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/core/issuertest"
	"github.com/writ/writ/core/server"
	"github.com/writ/writ/internal/testenv"
)

// Whatever the gateway lets ann through with, the application's own router gives
// to a handler of her own order, even if it honours the headers that override.
func FuzzTheApplicationServesWhatTheGatewayAllowed(f *testing.F) {
	manifest, err := os.ReadFile(testenv.Root("examples", "gateway", "shop.yaml"))
	if err != nil {
		f.Fatal(err)
	}
	_, sections, _ := strings.Cut(string(manifest), "system: shop")
	issuer := gatetest.Issuer(f)
	gateway, err := server.New(gatetest.Open(f, gatetest.Options(f, sections, gatetest.Listing("", issuer))).Hub, server.Options{Loopback: true})
	if err != nil {
		f.Fatal(err)
	}
	token := issuer.Token("ann", issuertest.Lifetime(time.Now(), 1000*time.Hour))
	app := http.NewServeMux()
	for _, pattern := range []string{"GET /orders/{id}", "DELETE /orders/{id}", "GET /orders/summary"} {
		app.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, pattern[:1], r.PathValue("id")) })
	}
	allowed := func(t testing.TB, method, target, name, value string) (bool, http.Header) {
		r, w := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/v1/gateway", nil), httptest.NewRecorder()
		r.Header = http.Header{"Authorization": {"Bearer " + token}, "X-Forwarded-Method": {method}, "X-Forwarded-Uri": {target}}
		r.Header.Add(name, value)
		gateway.ServeHTTP(w, r)
		if w.Code != http.StatusOK && w.Code != http.StatusUnauthorized && w.Code != http.StatusForbidden {
			t.Fatalf("got %d %s, want 200, 401 or 403", w.Code, w.Body)
		}
		return w.Code == http.StatusOK, r.Header
	}
	if ok, _ := allowed(f, "DELETE", "/orders/1001", "X-Confirm", "yes"); !ok {
		f.Fatal("the plain request is denied")
	}
	for _, target := range append([]string{"/orders/1001", "/orders/1002", "/orders/summary", "/orders/1001?a=b"}, server.AmbiguousPaths...) {
		f.Add("GET", target, "X-Original-URL", "http://shop/orders/1001")
	}
	f.Add("DELETE", "/orders/1001", "x-confirm", "yes")
	f.Add("HEAD", "/orders/1001", "X_HTTP_Method_Override", "DELETE")
	f.Add("GET", "/orders/1001", "X-Rewrite-URL", "/orders/1002")
	f.Fuzz(func(t *testing.T, method, target, name, value string) {
		ok, header := allowed(t, method, target, name, value)
		if !ok {
			return
		}
		switch strings.ReplaceAll(http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-")), "-", "") {
		case "XHttpMethodOverride", "XHttpMethod", "XMethodOverride":
			method = value
		case "XOriginalUrl", "XRewriteUrl":
			target = value
		}
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return // no server would take it
		}
		w := httptest.NewRecorder()
		app.ServeHTTP(w, &http.Request{Method: method, URL: u})
		if served := w.Body.String(); u.Query().Has("_method") || served != "G1001" && (served != "D1001" || header.Get("X-Confirm") != "yes") {
			t.Errorf("the application answers %d %q", w.Code, served)
		}
	})
}
