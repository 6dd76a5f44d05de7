// Package embedded runs the real OpenFGA server inside this process. It is
// reached as a remote one is, by HTTP requests, but they cross no socket.
package embedded

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	httpmiddleware "github.com/openfga/openfga/pkg/middleware/http"
	"github.com/openfga/openfga/pkg/server"
	servererrors "github.com/openfga/openfga/pkg/server/errors"
	"github.com/spf13/viper"
	"google.golang.org/grpc/status"

	"github.com/writ/writ/manifests"
)

// Limits that are wider than a stock server's.
const (
	// MaxCost is what one evaluation of a condition may cost.
	MaxCost = 100_000
	// MaxDepth lets a check follow as many relationships as the native evaluator does.
	MaxDepth = manifests.MaxRelationDepth + 1
	// MaxWrites is how many tuples one write may change.
	MaxWrites = 5000
)

// RaiseCostLimit must be called before any other use of OpenFGA's packages. They
// read that limit from viper's global settings, and have no option for it.
var RaiseCostLimit = sync.OnceFunc(func() { viper.SetDefault("maxConditionEvaluationCost", MaxCost) })

// Server is an OpenFGA that keeps its stores in memory.
type Server struct {
	fga *server.Server
	mux *runtime.ServeMux
}

// Start returns a server with no stores.
func Start() (*Server, error) {
	RaiseCostLimit()
	const cachedModels = 1000
	fga, err := server.NewServerWithOpts(
		server.WithDatastore(newDatastore()), server.WithResolveNodeLimit(MaxDepth), server.WithContextPropagationToDatastore(true),
		server.WithAuthorizationModelCacheSize(cachedModels), server.WithTypesystemCacheSize(cachedModels),
	)
	if err != nil {
		return nil, fmt.Errorf("start the embedded OpenFGA: %w", err)
	}
	mux := runtime.NewServeMux(runtime.WithErrorHandler(
		func(ctx context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, err error) {
			code := servererrors.ConvertToEncodedErrorCode(status.Convert(err))
			httpmiddleware.CustomHTTPErrorHandler(ctx, w, r, servererrors.NewEncodedError(code, err.Error()))
		}))
	if err := openfgav1.RegisterOpenFGAServiceHandlerServer(context.Background(), mux, fga); err != nil {
		fga.Close()
		return nil, fmt.Errorf("start the embedded OpenFGA: %w", err)
	}
	return &Server{fga: fga, mux: mux}, nil
}

// Close stops the server.
func (s *Server) Close() { s.fga.Close() }

// RoundTrip answers a request on the caller's goroutine.
func (s *Server) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.Body == nil {
		request = request.Clone(request.Context())
		request.Body = http.NoBody
	}
	defer request.Body.Close()
	r := reply{header: http.Header{}, status: http.StatusOK}
	bounded(s.mux, &r, request)
	return &http.Response{StatusCode: r.status, Header: r.header, Body: io.NopCloser(&r.Buffer), ContentLength: int64(r.Len()), Request: request}, nil
}

type reply struct {
	bytes.Buffer
	header http.Header
	status int
}

func (r *reply) Header() http.Header    { return r.header }
func (r *reply) WriteHeader(status int) { r.status = status }
