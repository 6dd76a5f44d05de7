package keycloak

import (
	"strings"
	"testing"

	"github.com/writ/writ/envelope"
)

func FuzzEachIDHasANameOfItsOwn(f *testing.F) {
	name := func(id string) string { return namePattern("{type}:{id}").name("s", envelope.Ref{Type: "t", ID: id}) }
	long := strings.Repeat("😀", 200)
	f.Add("a", "A")
	f.Add(long, long+"x")
	f.Add(long, strings.TrimPrefix(name(long), "t:"))
	f.Add("a\x00", "a?")
	f.Fuzz(func(t *testing.T, a, b string) {
		if envelope.ValidateID(a) != nil || envelope.ValidateID(b) != nil {
			return
		}
		if !storable(name(a)) || (name(a) == name(b)) != (a == b) {
			t.Errorf("%q is %q, and %q is %q, want storable names that differ when the ids do", a, name(a), b, name(b))
		}
	})
}
