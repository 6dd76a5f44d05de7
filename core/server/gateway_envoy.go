package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"golang.org/x/time/rate"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/codes"

	"github.com/writ/writ/core/internal/enforce"
	"github.com/writ/writ/envelope"
)

// maxEnvoyWait is within the time that Serve gives an answer to be written.
const maxEnvoyWait = 2 * time.Minute

var (
	errNotGRPC   = newHTTPError(http.StatusUnsupportedMediaType, "invalid_request", "this route takes gRPC over HTTP/2")
	errEnvoyLate = newHTTPError(http.StatusGatewayTimeout, "timeout", "no decision came within four fifths of Envoy's timeout")
)

// mountEnvoy serves Envoy's ext_authz gRPC service on the server's own port, over HTTP/2.
// It does not use handle, because Envoy would take its HTTP error responses for a failure of the service.
func (s *Server) mountEnvoy() {
	const pattern = "POST " + authv3.Authorization_Check_FullMethodName
	x := &extAuthz{server: s, warnOfFailure: rate.Sometimes{Interval: 10 * time.Second}}
	s.patterns = append(s.patterns, pattern)
	s.mux.Handle(pattern, s.observe(pattern, x.serve))
}

type extAuthz struct {
	server        *Server
	warnOfFailure rate.Sometimes
	warnOfJoining sync.Once
}

// serve turns every failure into a deny, since an Envoy with failure_mode_allow takes an error for an allow.
func (x *extAuthz) serve(w http.ResponseWriter, r *http.Request) {
	if !isGRPC(r) {
		x.server.writeError(w, errNotGRPC)
		return
	}
	e, err := x.decideInTime(r)
	if err == nil {
		err = writeGRPC(w, checkResponse(&e))
	}
	if err == nil {
		return
	}
	_ = writeGRPC(w, checkResponse(&envelope.DecisionEnvelope{})) // it holds nothing that could fail to encode
	x.warnOfFailure.Do(func() { x.server.options.Logger.Warn("denied a request from Envoy with no decision", "cause", err) })
	// Metrics and traces get the status that any other route would have sent.
	if observed, ok := w.(*statusWriter); ok {
		observed.written = http.StatusInternalServerError
		if refused, ok := errors.AsType[*httpError](err); ok {
			observed.written = refused.status
		}
	}
}

// decideInTime gives up before Envoy would, even on a check that is stuck.
func (x *extAuthz) decideInTime(r *http.Request) (envelope.DecisionEnvelope, error) {
	select {
	case x.server.slots <- struct{}{}:
	default:
		return envelope.DecisionEnvelope{}, errOverloaded
	}
	ctx, cancel := context.WithTimeout(r.Context(), grpcTimeout(r, maxEnvoyWait)*4/5)
	defer cancel()
	var e envelope.DecisionEnvelope
	done := make(chan error, 1)
	go func() {
		var err error
		defer func() {
			if cause := recover(); cause != nil {
				x.server.options.Logger.Error("a check panicked", "cause", cause, "stack", string(debug.Stack()))
				err = fmt.Errorf("panic: %v", cause)
			}
			<-x.server.slots
			done <- err
		}()
		e, err = x.decide(r.WithContext(ctx))
	}()
	select {
	case err := <-done:
		return e, err
	case <-ctx.Done():
		return envelope.DecisionEnvelope{}, errEnvoyLate
	}
}

func (x *extAuthz) decide(r *http.Request) (e envelope.DecisionEnvelope, err error) {
	from, err := x.server.proxy(r)
	if err != nil {
		return e, fmt.Errorf("%s in Envoy's initial_metadata: %w", keyHeader, err)
	}
	var check authv3.CheckRequest
	if err := readGRPC(r, &check); err != nil {
		return e, err
	}
	original := check.GetAttributes().GetRequest().GetHttp()
	return x.server.decideProxied(r.Context(), from, proxied{
		system: check.GetAttributes().GetContextExtensions()["system"],
		method: original.GetMethod(), target: original.GetPath(), header: x.headers(original),
	}), nil
}

// headers returns the end user's. Without encode_raw_headers Envoy joins a repeated
// header with commas, so each comma is taken to begin another.
func (x *extAuthz) headers(original *authv3.AttributeContext_HttpRequest) http.Header {
	header := http.Header{}
	for name, joined := range original.GetHeaders() {
		x.warnOfJoining.Do(func() {
			x.server.options.Logger.Warn("Envoy joins repeated headers, so a listed header with a comma is denied: set encode_raw_headers: true")
		})
		for value := range strings.SplitSeq(joined, ",") {
			header.Add(name, value)
		}
	}
	for _, h := range original.GetHeaderMap().GetHeaders() {
		header.Add(h.GetKey(), h.GetValue()+string(h.GetRawValue()))
	}
	return header
}

func checkResponse(e *envelope.DecisionEnvelope) *authv3.CheckResponse {
	if e.Allowed() {
		return &authv3.CheckResponse{
			Status:       &status.Status{Code: int32(codes.OK)},
			HttpResponse: &authv3.CheckResponse_OkResponse{OkResponse: &authv3.OkHttpResponse{Headers: overwriting(identityHeaders(e))}},
		}
	}
	denial := enforce.Deny(e)
	code, httpCode := codes.PermissionDenied, typev3.StatusCode_Forbidden
	if denial.Status == http.StatusUnauthorized {
		code, httpCode = codes.Unauthenticated, typev3.StatusCode_Unauthorized
	}
	return &authv3.CheckResponse{
		Status: &status.Status{Code: int32(code)},
		HttpResponse: &authv3.CheckResponse_DeniedResponse{DeniedResponse: &authv3.DeniedHttpResponse{
			Status: &typev3.HttpStatus{Code: httpCode}, Headers: overwriting(denial.Header), Body: denial.Body,
		}},
	}
}

// overwriting makes Envoy replace any header of the same name that the client sent.
func overwriting(header http.Header) (options []*corev3.HeaderValueOption) {
	for name := range header {
		options = append(options, &corev3.HeaderValueOption{
			Header: &corev3.HeaderValue{Key: name, Value: header.Get(name)}, AppendAction: corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
		})
	}
	return options
}
