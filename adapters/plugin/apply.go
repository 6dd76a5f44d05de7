package plugin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"google.golang.org/grpc"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
	"github.com/writ/writ/manifests"
)

// A system is the host's record of one system. With it the host sends a process
// only the data that it lacks, and a new process all of it.
type system struct {
	// applied has the last update that succeeded for each version, oldest first.
	// It is replaced whole, under host.mu.
	applied []adapters.Update

	// applyLock is held for each Apply, and guards the fields below it.
	applyLock chan struct{}
	// loadedIn is the process that has the copies.
	loadedIn *child
	copies   []dataCopy
}

// A dataCopy is a version and its data, as a process holds them.
type dataCopy struct {
	id       uint64
	version  string
	data     *manifests.Dataset
	revision uint64
	// current is set when this is what the adapter has for the version.
	current bool
}

func (s *system) lockApply(ctx context.Context) error {
	select {
	case s.applyLock <- struct{}{}:
		return nil
	case <-ctx.Done():
		return timeoutError(ctx.Err())
	}
}

// adopt sends calls to a new process, and replays each system to it. Until a
// version is there its checks fail, and no system waits for another.
func (h *host) adopt(c *child) {
	h.mu.Lock()
	defer h.mu.Unlock()
	loading := fmt.Errorf("%w: the plugin was started again, and is still loading", adapters.Unavailable)
	for _, s := range h.systems {
		for _, u := range s.applied {
			c.missing.Store(u.System.Version, loading)
		}
	}
	h.current.Store(&childState{child: c})
	for _, s := range h.systems {
		h.workers.Go(func() {
			ctx, cancel := context.WithTimeout(c.life, applyTimeout)
			defer cancel()
			if s.lockApply(ctx) == nil {
				h.replay(ctx, c, s)
				<-s.applyLock
			}
		})
	}
}

// replay gives a process a system's versions, unless it has had them. It never
// pushes, since by now another replica may have pushed something newer.
func (h *host) replay(ctx context.Context, c *child, s *system) {
	if s.loadedIn == c || c.life.Err() != nil {
		return
	}
	s.loadedIn, s.copies = c, nil
	for _, u := range s.applied {
		for _, other := range s.applied {
			if other.System != u.System {
				u.Keep = append(u.Keep, other.System.Version)
			}
		}
		if _, err := s.send(ctx, u, nil); err != nil {
			// The hub applies again when a check fails.
			c.missing.Store(u.System.Version, fmt.Errorf("%w: the plugin was started again, and could not load: %s", adapters.Unavailable, err.Error()))
		} else {
			c.missing.Delete(u.System.Version)
		}
	}
}

func (h *host) system(name string) *system {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.systems[name] == nil {
		h.systems[name] = &system{applyLock: make(chan struct{}, 1)}
	}
	return h.systems[name]
}

func (h *host) Apply(ctx context.Context, u adapters.Update) (_ adapters.Report, err error) {
	ctx, call := h.begin(ctx, "plugin.Apply", applyTimeout)
	defer func() { call.end(err) }()
	s := h.system(u.Name)
	if err := s.lockApply(ctx); err != nil {
		return adapters.Report{}, err
	}
	defer func() { <-s.applyLock }()
	c, err := h.running()
	if err != nil {
		return adapters.Report{}, err
	}
	h.replay(ctx, c, s)
	if s.loadedIn != c {
		return adapters.Report{}, c.failure()
	}
	report, err := s.send(ctx, u, call.trace)
	if err != nil || u.Mode == adapters.DryRun {
		return report, err
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	s.applied = slices.DeleteFunc(slices.Clone(s.applied), func(old adapters.Update) bool {
		gone := replaces(u, old.System.Version)
		if gone {
			c.missing.Delete(old.System.Version)
		}
		return gone
	})
	if u.System != nil {
		s.applied = append(s.applied, adapters.Update{Name: u.Name, System: u.System, Data: u.Data, Revision: u.Revision, Writer: u.Writer})
	}
	if len(s.applied) == 0 {
		delete(h.systems, u.Name)
	}
	return report, nil
}

// replaces reports whether an update leaves nothing of what came before it for a version.
func replaces(u adapters.Update, version string) bool {
	return u.System != nil && u.System.Version == version || !slices.Contains(u.Keep, version)
}

// send has the process apply an update, and records the copies that it has afterwards.
func (s *system) send(ctx context.Context, u adapters.Update, trace *pb.Trace) (adapters.Report, error) {
	last, _ := s.loadedIn.compiled.LoadAndDelete(u.Name)
	if compiled, ok := last.(dataCopy); ok && u.System != nil && compiled.data == u.Data {
		s.copies = append(s.copies, compiled)
	}
	header, delta := s.describe(u)
	header.Trace = trace
	reply, err := upload(ctx, s.loadedIn.rpc.Apply, func(send func(*pb.ApplyPart) bool) {
		if !send(&pb.ApplyPart{Update: header}) {
			return
		}
		for piece := range delta {
			if !send(&pb.ApplyPart{Delta: piece}) {
				return
			}
		}
		if u.Change != nil && !header.GetChangeIsDelta() {
			wire.Pieces(*u.Change)(func(piece []byte) bool { return send(&pb.ApplyPart{Change: piece}) })
		}
	})
	if err != nil {
		return adapters.Report{}, s.loadedIn.noReplyError(ctx, err)
	}
	err = wire.DecodeError(reply.GetError())
	if u.System != nil && err == nil && !reply.GetHeld() {
		s.copies = nil
		if header.GetBase() != 0 {
			return s.send(ctx, u, trace)
		}
		return adapters.Report{}, fmt.Errorf("%w: the plugin did not take the data", adapters.PartialResult)
	}
	applied := err == nil && u.Mode != adapters.DryRun
	s.copies = slices.DeleteFunc(s.copies, func(c dataCopy) bool {
		return !c.current && reply.GetHeld() || applied && replaces(u, c.version)
	})
	if u.System != nil && reply.GetHeld() {
		s.copies = append(s.copies, dataCopy{id: header.GetCopy(), version: u.System.Version, data: u.Data, revision: u.Revision, current: applied})
	}
	return adapters.Report{Changes: reply.GetChanges()}, err
}

// describe returns an update's first message, and the least data that must follow it.
func (s *system) describe(u adapters.Update) (*pb.Update, iter.Seq[[]byte]) {
	header := &pb.Update{
		Name: u.Name, Revision: u.Revision, Keep: u.Keep, Mode: string(u.Mode), Writer: wire.EncodeWriter(u.Writer),
		HasChange: u.Change != nil, Since: u.Since, Copy: s.loadedIn.ids.Add(1), Size: wire.Size(u.Data),
	}
	for _, c := range s.copies {
		if u.System != nil || u.Mode == adapters.DryRun || !replaces(u, c.version) {
			header.Hold = append(header.Hold, c.id)
		}
	}
	if u.System == nil {
		return header, wire.Whole(nil)
	}

	var base dataCopy
	best := 0
	for _, c := range s.copies {
		rank := 1
		switch same := c.version == u.System.Version; {
		case same && c.current && u.Change != nil && c.revision == u.Since:
			rank, header.ChangeIsDelta = 5, true
		case same && c.data == u.Data:
			rank = 4
		case c.data == u.Data:
			rank = 3
		case same:
			rank = 2
		}
		if rank >= best {
			base, best = c, rank
		}
	}
	header.Base, header.System = base.id, &pb.System{Name: u.System.Name, Version: u.System.Version}
	if base.version != u.System.Version {
		header.System.Definition = u.System.Definition()
	}
	switch {
	case header.GetChangeIsDelta():
		return header, wire.Pieces(*u.Change)
	case base.id == 0:
		return header, wire.Whole(u.Data)
	}
	return header, wire.Pieces(base.data.Diff(u.Data))
}

// upload sends the parts of one call, and returns its reply.
func upload[Part, Reply any](
	ctx context.Context, call func(context.Context, ...grpc.CallOption) (grpc.ClientStreamingClient[Part, Reply], error), parts iter.Seq[*Part],
) (*Reply, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := call(ctx)
	if err != nil {
		return nil, err
	}
	for part := range parts {
		if err := stream.Send(part); errors.Is(err, io.EOF) {
			break // the plugin has replied early
		} else if err != nil {
			return nil, err
		}
	}
	return stream.CloseAndRecv()
}
