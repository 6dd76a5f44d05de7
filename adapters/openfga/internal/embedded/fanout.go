package embedded

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"sync/atomic"
)

// OpenFGA follows every path through the data, not every object, and many at once.
// Where paths join and part again, a thousand relationships take it a gigabyte
// within a check's deadline. So a request is ended once it has spread too far.
const (
	// maxGoroutines is how many more the process may have than when the request began.
	maxGoroutines = 20_000
	// fewReads spares a request that is not itself the cause.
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

// bounded serves a request. Whatever OpenFGA makes of being ended, the reply is an error.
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
