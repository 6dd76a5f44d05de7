package fault

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strconv"
	"time"
)

// maxBody is as much of an answer as is read in order to halve it.
const maxBody = 16 << 20

// Wire is the Site between an adapter and its engine: a proxy on loopback, which
// leads to that engine and nowhere else.
type Wire struct {
	injector
	// URL stands in for the engine's.
	URL       string
	proxy     httputil.ReverseProxy
	transport http.Transport
	server    http.Server
}

// NewWire starts a proxy to an engine's URL. It trusts roots, or for nil the system's.
func NewWire(engine string, roots *x509.CertPool) (*Wire, error) {
	address, err := url.Parse(engine)
	if err != nil || address.Scheme != "http" && address.Scheme != "https" {
		return nil, errors.New("the backend's url is not an http or https address")
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("listen for the fault proxy: %w", err)
	}
	local := *address
	local.Scheme, local.Host = "http", listener.Addr().String()
	w := &Wire{URL: local.String()}
	w.transport.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	w.proxy = httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(&url.URL{Scheme: address.Scheme, Host: address.Host})
			r.Out.Header.Del("Accept-Encoding")
		},
		Transport: &w.transport, ModifyResponse: w.corrupt,
		ErrorHandler: func(out http.ResponseWriter, _ *http.Request, _ error) { out.WriteHeader(http.StatusBadGateway) },
	}
	w.server.Handler, w.server.ReadHeaderTimeout = http.HandlerFunc(w.serve), time.Minute
	go w.server.Serve(listener) //nolint:errcheck // it ends with Close, and before that an error shows as a failing check
	return w, nil
}

// Close stops the proxy.
func (w *Wire) Close() error {
	defer w.transport.CloseIdleConnections()
	return w.server.Close()
}

// Name returns "wire".
func (*Wire) Name() string { return "wire" }

// Can is true for the faults that mean the same in every protocol over HTTP.
func (*Wire) Can(k Kind) bool {
	return slices.Contains([]Kind{Down, Crashing, Hung, Late, Sluggish, Garbage, Empty, Half}, k)
}

func (w *Wire) serve(out http.ResponseWriter, r *http.Request) {
	answer := func(status int, contentType, body string) {
		out.Header().Set("Content-Type", contentType)
		out.WriteHeader(status)
		fmt.Fprint(out, body)
	}
	switch o := w.outage(); o.kind {
	case Down, Hung:
		o.delay()
		panic(http.ErrAbortHandler) // drops the connection
	case Crashing:
		answer(http.StatusInternalServerError, "application/json", `{"allowed": true, "result": true}`)
	case Garbage:
		answer(http.StatusOK, "text/html", `<html><body>"allowed": true</body></html>`)
	case Empty:
		answer(http.StatusOK, "application/json", `{}`)
	default:
		w.proxy.ServeHTTP(out, r)
	}
}

func (w *Wire) corrupt(r *http.Response) error {
	o := w.outage()
	o.delay()
	if o.kind != Half {
		return nil
	}
	defer r.Body.Close()
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBody))
	body = halve(body)
	r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	r.Header.Set("Content-Length", strconv.Itoa(len(body)))
	return err
}

// halve drops half of the items of a JSON batch, which may be wrapped in an
// object of one key. It cuts anything else off in the middle.
func halve(body []byte) []byte {
	var list []json.RawMessage
	var wrapper map[string]map[string]json.RawMessage
	if json.Unmarshal(body, &list) == nil && len(list) > 1 {
		half, _ := json.Marshal(list[:len(list)/2])
		return half
	}
	if json.Unmarshal(body, &wrapper) == nil && len(wrapper) == 1 {
		for _, items := range wrapper {
			for _, key := range slices.Sorted(maps.Keys(items))[len(items)/2:] {
				delete(items, key)
			}
		}
		half, _ := json.Marshal(wrapper)
		return half
	}
	return body[:len(body)/2]
}
