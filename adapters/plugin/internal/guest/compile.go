package guest

import (
	"errors"
	"io"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/adapters/plugin/internal/wire"
	"github.com/writ/writ/manifests"
)

// Compile rebuilds a system with its manifest's data, and calls the adapter's Compile.
func (s *Server) Compile(stream pb.Adapter_CompileServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	ctx, cancel := s.callContext(stream.Context(), first.GetTrace())
	defer cancel()
	held := s.system(first.GetSystem().GetName())
	model, err := held.parse(first.GetSystem())
	if err != nil {
		return stream.SendAndClose(wire.EncodePlan(adapters.Plan{}, err))
	}
	withData := *model
	for {
		part, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		var piece manifests.Change
		if err == nil {
			piece, err = wire.DecodeChange(part.GetData())
		}
		if err != nil {
			return err
		}
		withData.Data = withData.Data.Apply(piece)
	}
	held.compiled.Store(&dataCopy{first.GetCopy(), model, withData.Data})

	var plan adapters.Plan
	err = s.use(ctx, other, func(a adapters.Adapter) (err error) {
		plan, err = a.Compile(ctx, &withData)
		return err
	})
	return stream.SendAndClose(wire.EncodePlan(plan, err))
}
