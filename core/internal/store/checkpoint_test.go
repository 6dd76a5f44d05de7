package store

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func TestACheckpointKeepsWhatIsRememberedAsDeleted(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	subject := func() manifests.Data {
		e := manifests.Entity{Ref: envelope.Ref{Type: "user", ID: fmt.Sprint(random.IntN(6))}}
		if tenant := random.IntN(3); tenant > 0 {
			e.Attributes = manifests.Attributes{{Name: manifests.Tenant, Value: manifests.String(fmt.Sprint(tenant))}}
		}
		return manifests.Data{Subjects: []manifests.Entity{e}}
	}
	remembered := 0
	for range 200 {
		var own *manifests.Dataset
		for range 4 {
			own = own.Apply(manifests.Change{Write: subject()})
		}
		live, loaded := own, own
		for range 6 {
			live = live.Apply(manifests.Change{Write: subject()}).Apply(manifests.Change{Delete: WithoutAttributes(subject())})
		}
		for chunk, deleting := range steps(own, live) {
			body, err := encodePart(chunk, deleting)
			if err != nil {
				t.Fatal(err)
			}
			data, deleting, err := decodePart([]byte(body))
			if err != nil {
				t.Fatal(err)
			}
			var change manifests.Change
			gather(&change, data, deleting)
			loaded = loaded.Apply(change)
		}
		for _, diff := range []manifests.Change{loaded.Diff(live), loaded.Deleted().Diff(live.Deleted())} {
			if diff.Write.Len()+diff.Delete.Len() > 0 {
				t.Fatalf("got a checkpoint that differs by %+v, want no difference", diff)
			}
		}
		remembered += Items(live.Deleted())
	}
	if remembered == 0 {
		t.Error("got no remembered subject in any round, want some")
	}
}
