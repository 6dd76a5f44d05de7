package identity

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"
)

const (
	// missInterval is the least time between two fetches for something that a token names and the hub lacks.
	missInterval = 2 * time.Second
	// retryInterval is the least time between a failed fetch and the next.
	retryInterval = time.Second
	// A slow fetch may go on this long, for later checks, after the first have given up.
	keysFetchTime, listFetchTime = 10 * time.Second, time.Minute
	// hungWait is how long checks wait for an issuer whose last fetch never ended.
	hungWait = 250 * time.Millisecond

	maxDocumentBytes = 1 << 20
)

var (
	errSlow = errors.New("no answer in time")
	errGone = errors.New("it answers 404")
)

// A fetcher runs one load at a time for all who need it, and limits how often.
// It uses the real clock, since it protects a real server.
type fetcher struct {
	load func(context.Context) error
	life context.Context
	// Checks wait for timeout, and the load is ended after that or limit, whichever is longer.
	timeout, limit time.Duration

	mu            sync.Mutex
	flight        *flight
	err           error
	ended, missed time.Time
}

type flight struct {
	// overdue is the deadline. It is the same for all who wait, so that a hung server delays nobody twice.
	overdue time.Time
	done    chan struct{}
	err     error
}

// A need is why a fetch is wanted.
type need struct {
	// miss is set when a token is the only reason to think that something has changed.
	miss bool
	// still reports whether no other fetch has met the need meanwhile.
	still func() bool
}

// start returns the flight to wait for. With none, the error is the last flight's.
func (f *fetcher) start(n need) (*flight, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	switch {
	case !n.still():
		return nil, nil
	case f.flight != nil:
		return f.flight, nil
	case f.err != nil && now.Sub(f.ended) < retryInterval, n.miss && now.Sub(f.missed) < missInterval:
		return nil, f.err
	case n.miss:
		f.missed = now
	}
	wait := f.timeout
	if errors.Is(f.err, context.DeadlineExceeded) {
		wait = min(wait, hungWait)
	}
	f.flight = &flight{overdue: now.Add(wait), done: make(chan struct{})}
	go f.run(f.flight)
	return f.flight, nil
}

func (f *fetcher) run(flight *flight) {
	ctx, cancel := context.WithTimeout(f.life, max(f.timeout, f.limit))
	defer cancel()
	flight.err = f.load(ctx)
	f.mu.Lock()
	f.flight, f.err, f.ended = nil, flight.err, time.Now()
	f.mu.Unlock()
	close(flight.done)
}

// fetch starts or joins a flight, and waits for it.
func (f *fetcher) fetch(ctx context.Context, n need) error {
	flight, err := f.start(n)
	if flight == nil {
		return err
	}
	ctx, cancel := context.WithDeadline(ctx, flight.overdue)
	defer cancel()
	select {
	case <-flight.done:
		return flight.err
	case <-ctx.Done():
		return errSlow
	}
}

// strictTransport accepts only a 200 response of bounded size. So no
// redirect is followed, and no error quotes what a server sent.
type strictTransport struct{ *http.Transport }

func (s strictTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := s.Transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK {
		response.Body = http.MaxBytesReader(nil, response.Body, maxDocumentBytes)
		return response, nil
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotFound {
		return nil, errGone
	}
	return nil, errors.New("it answers " + http.StatusText(response.StatusCode))
}
