package guest

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
	"github.com/writ/writ/manifests"
)

// A system is the plugin's record of one system.
type system struct {
	// parsed is the last definition that was read, so that Apply gets the model that Compile did.
	parsed atomic.Pointer[manifests.System]
	// compiled is the data of the last Compile, which the next Apply is likely to be about.
	compiled atomic.Pointer[dataCopy]
	// applyLock is held for each Apply, and guards copies. The hub may have given up on a call that still has it.
	applyLock chan struct{}
	copies    map[uint64]dataCopy
}

type dataCopy struct {
	id    uint64
	model *manifests.System
	data  *manifests.Dataset
}

func (s *Server) system(name string) *system {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.systems[name] == nil {
		s.systems[name] = &system{applyLock: make(chan struct{}, 1), copies: map[uint64]dataCopy{}}
	}
	return s.systems[name]
}

func (s *system) parse(given *pb.System) (*manifests.System, error) {
	if model := s.parsed.Load(); model != nil && model.Version == given.GetVersion() {
		return model, nil
	}
	model, err := manifests.ParseDefinition(given.GetName(), given.GetDefinition())
	if err != nil {
		return nil, fmt.Errorf("the plugin cannot read the manifest, so build it with the hub's version of Writ: %w", err)
	}
	model.Version = given.GetVersion()
	s.parsed.Store(model)
	return model, nil
}

// Apply rebuilds an update, and calls the adapter's Apply.
func (s *Server) Apply(stream pb.Adapter_ApplyServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	header := first.GetUpdate()
	if header == nil {
		return errors.New("the first part has no update")
	}
	ctx, cancel := s.callContext(stream.Context(), header.GetTrace())
	defer cancel()
	held := s.system(header.GetName())
	select {
	case held.applyLock <- struct{}{}:
		defer func() { <-held.applyLock }()
	case <-ctx.Done():
		return ctx.Err()
	}

	update, err := held.receive(header, stream)
	switch {
	case errors.Is(err, errOutOfSync):
		return stream.SendAndClose(&pb.ApplyReply{})
	case err != nil:
		return stream.SendAndClose(&pb.ApplyReply{Error: wire.EncodeError(interrupted(ctx, err))})
	}
	var report adapters.Report
	err = s.use(ctx, applying, func(a adapters.Adapter) (err error) {
		report, err = a.Apply(ctx, update)
		return err
	})
	if update.System == nil {
		held.parsed.Store(nil)
	}
	return stream.SendAndClose(&pb.ApplyReply{Error: wire.EncodeError(err), Changes: wire.Texts(report.Changes), Held: update.System != nil})
}

var errOutOfSync = errors.New("the plugin does not hold what the hub thinks it does")

// receive reads the rest of an update, and keeps it as a copy.
func (s *system) receive(header *pb.Update, stream pb.Adapter_ApplyServer) (u adapters.Update, err error) {
	if compiled := s.compiled.Swap(nil); compiled != nil {
		s.copies[compiled.id] = *compiled
	}
	maps.DeleteFunc(s.copies, func(id uint64, _ dataCopy) bool { return !slices.Contains(header.GetHold(), id) })
	base, known := s.copies[header.GetBase()]
	if header.GetBase() != 0 && !known {
		return u, errOutOfSync
	}
	u = adapters.Update{
		Name: header.GetName(), Data: base.data, Revision: header.GetRevision(), Since: header.GetSince(),
		Keep: header.GetKeep(), Mode: adapters.Mode(header.GetMode()), Writer: wire.DecodeWriter(header.GetWriter()),
	}
	var change manifests.Change
	for {
		part, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return u, fmt.Errorf("%w: %w", adapters.Unavailable, err)
		}
		delta, deltaErr := wire.DecodeChange(part.GetDelta())
		piece, pieceErr := wire.DecodeChange(part.GetChange())
		if err := errors.Join(deltaErr, pieceErr); err != nil {
			return u, err
		}
		if len(part.GetDelta()) > 0 {
			u.Data = u.Data.Apply(delta)
		}
		if header.GetChangeIsDelta() {
			piece = delta
		}
		wire.Join(&change, piece)
	}
	if header.GetHasChange() {
		u.Change = &change
	}
	if header.GetSystem() == nil {
		return u, nil
	}

	if wire.Size(u.Data) != header.GetSize() {
		return u, errOutOfSync
	}
	if u.Data == nil {
		u.Data = u.Data.Apply(manifests.Change{})
	}
	u.System = base.model
	if !known || u.System.Version != header.GetSystem().GetVersion() {
		if u.System, err = s.parse(header.GetSystem()); err != nil {
			return u, err
		}
	}
	s.copies[header.GetCopy()] = dataCopy{header.GetCopy(), u.System, u.Data}
	return u, nil
}
