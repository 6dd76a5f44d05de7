package embedded

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"sync/atomic"
)

// OpenFGA follows every path through the data, many at once, and so can visit one object many
// times. Where paths join and split again, a thousand relationships can use a gigabyte within a
// check's deadline. So a request is cancelled once it has fanned out too far.
const (
	// maxGoroutines is how many more the process may have than when the request began.
	maxGoroutines = 20_000
	// fewReads protects a small request from being cancelled for another's goroutines.
	fewReads = 2000
)

var errTooManyPaths = errors.New("the relationships lead along too many paths at once")

// A fanout is how far one request has spread.
type fanout struct {
	goroutines int
	reads      atomic.Int64
	end        context.CancelCauseFunc
}

// fanoutKey finds it in the context, which is all that OpenFGA passes on to a datastore.
type fanoutKey struct{}

// bounded serves a request. If it cancels the request, the reply is an error, whatever OpenFGA returns.
func bounded(handler http.Handler, r *reply, request *http.Request) {
	ctx, end := context.WithCancelCause(request.Context())
	defer end(nil)
	handler.ServeHTTP(r, request.WithContext(context.WithValue(ctx, fanoutKey{}, &fanout{goroutines: runtime.NumGoroutine(), end: end})))
	if errors.Is(context.Cause(ctx), errTooManyPaths) {
		r.Reset()
		fmt.Fprintf(r, `{"code": "authorization_model_resolution_too_complex", "message": %q}`, errTooManyPaths)
		r.status = http.StatusBadRequest
	}
}

// countRead is for each read that can lead a check on to other objects.
func countRead(ctx context.Context) {
	if f, ok := ctx.Value(fanoutKey{}).(*fanout); ok && f.reads.Add(1) > fewReads && runtime.NumGoroutine()-f.goroutines > maxGoroutines {
		f.end(errTooManyPaths)
	}
}
