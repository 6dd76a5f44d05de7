package server

import (
	"context"
	"net/http"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/writ/writ/core/internal/enforce"
)

// mountEnvoy serves Envoy's ext_authz gRPC service on the server's own port, over HTTP/2.
func (s *Server) mountEnvoy() {
	service := grpc.NewServer(grpc.MaxRecvMsgSize(maxCheckBytes))
	authv3.RegisterAuthorizationServer(service, extAuthz{s})
	s.handle("POST "+authv3.Authorization_Check_FullMethodName, scopeOpen, func(w http.ResponseWriter, r *http.Request, _ caller) error {
		from, err := s.proxy(r)
		if err == nil {
			service.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), proxyKey{}, from)))
		}
		return err
	})
}

type proxyKey struct{}

type extAuthz struct{ server *Server }

// Check never answers with a gRPC error, which an Envoy set to fail open would take for an allow.
func (x extAuthz) Check(ctx context.Context, check *authv3.CheckRequest) (*authv3.CheckResponse, error) {
	original := check.GetAttributes().GetRequest().GetHttp()
	p := proxied{
		system: check.GetAttributes().GetContextExtensions()["system"],
		method: original.GetMethod(), target: original.GetPath(), header: http.Header{},
	}
	for name, value := range original.GetHeaders() {
		p.header.Add(name, value)
	}
	for _, h := range original.GetHeaderMap().GetHeaders() {
		p.header.Add(h.GetKey(), h.GetValue()+string(h.GetRawValue()))
	}

	e := x.server.admit(ctx, ctx.Value(proxyKey{}).(caller), p)
	if e.Allowed() {
		return &authv3.CheckResponse{
			Status:       &status.Status{Code: int32(codes.OK)},
			HttpResponse: &authv3.CheckResponse_OkResponse{OkResponse: &authv3.OkHttpResponse{Headers: overwriting(identityHeaders(&e))}},
		}, nil
	}
	denial := enforce.Deny(&e)
	code, httpCode := codes.PermissionDenied, typev3.StatusCode_Forbidden
	if denial.Status == http.StatusUnauthorized {
		code, httpCode = codes.Unauthenticated, typev3.StatusCode_Unauthorized
	}
	return &authv3.CheckResponse{
		Status: &status.Status{Code: int32(code)},
		HttpResponse: &authv3.CheckResponse_DeniedResponse{DeniedResponse: &authv3.DeniedHttpResponse{
			Status: &typev3.HttpStatus{Code: httpCode}, Headers: overwriting(denial.Header), Body: denial.Body,
		}},
	}, nil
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
