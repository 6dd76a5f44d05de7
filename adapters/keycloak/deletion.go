package keycloak

import "context"

// A deletion removes, in the background, a copy that nothing uses. That takes a request
// for each policy, and the checks that follow a change of data must not wait for them.
type deletion struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// discard deletes a copy, or with background starts to, and reports whether it did. The caller holds writing.
func (a *compiled) discard(ctx context.Context, prefix string, background bool) bool {
	for other, s := range a.deletions {
		select {
		case <-s.done:
			a.stopDeletion(other)
		default:
		}
	}
	if _, running := a.deletions[prefix]; running {
		return false
	}
	if !background {
		return a.client.Remove(ctx, prefix) == nil
	}
	remove, err := a.client.PlanRemoval(ctx, prefix)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithCancel(a.lifetime)
	s := deletion{cancel, make(chan struct{})}
	a.deletions[prefix] = s
	go func() {
		defer close(s.done)
		_ = remove(ctx) // what is left goes at the next comparison
	}()
	return true
}

// stopDeletion returns once a copy is no longer being deleted. The caller holds writing.
func (a *compiled) stopDeletion(prefix string) {
	if s, ok := a.deletions[prefix]; ok {
		s.cancel()
		<-s.done
		delete(a.deletions, prefix)
	}
}
