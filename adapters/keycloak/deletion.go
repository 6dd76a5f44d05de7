package keycloak

import "context"

// A sweep deletes a copy that nothing uses. That takes a request for each policy,
// and the checks that follow a change of data must not wait for them.
type sweep struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// discard deletes a copy, or with later begins to, and reports whether it did. The caller holds writing.
func (a *compiled) discard(ctx context.Context, prefix string, later bool) bool {
	for swept, s := range a.sweeps {
		select {
		case <-s.done:
			a.stopSweep(swept)
		default:
		}
	}
	if _, underWay := a.sweeps[prefix]; underWay {
		return false
	}
	if !later {
		return a.client.Remove(ctx, prefix) == nil
	}
	remove, err := a.client.PlanRemoval(ctx, prefix)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithCancel(a.life)
	s := sweep{cancel, make(chan struct{})}
	a.sweeps[prefix] = s
	go func() {
		defer close(s.done)
		_ = remove(ctx) // what is left goes at the next comparison
	}()
	return true
}

// stopSweep returns once a copy is no longer being deleted. The caller holds writing.
func (a *compiled) stopSweep(prefix string) {
	if s, ok := a.sweeps[prefix]; ok {
		s.cancel()
		<-s.done
		delete(a.sweeps, prefix)
	}
}
