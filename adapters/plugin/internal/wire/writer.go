package wire

import (
	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
)

// EncodeWriter converts the Writer of an update.
func EncodeWriter(w adapters.Writer) *pb.Writer {
	return &pb.Writer{
		State: w.State, Revision: w.Revision, Former: w.Former, Folder: w.Folder,
		FromFolder: w.FromFolder, Transient: w.Transient, Heir: w.Heir, TakeOver: w.TakeOver,
	}
}

// DecodeWriter reads the Writer of an update. A hub of the first release sends none.
func DecodeWriter(w *pb.Writer) adapters.Writer {
	return adapters.Writer{
		State: w.GetState(), Revision: w.GetRevision(), Former: w.GetFormer(), Folder: w.GetFolder(),
		FromFolder: w.GetFromFolder(), Transient: w.GetTransient(), Heir: w.GetHeir(), TakeOver: w.GetTakeOver(),
	}
}
