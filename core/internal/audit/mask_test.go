package audit

import (
	"strings"
	"testing"
)

func FuzzTheQuickSearchFindsEveryTokensStart(f *testing.F) {
	for _, text := range []string{"", "eyJ", "yJ", "JJJeyJ", "eyeyJJ", "JeyyJ", "xxJey"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got := holdsJWTStart([]byte(text)); got != strings.Contains(text, jwtStart) {
			t.Errorf("%q gave %v", text, got)
		}
	})
}
