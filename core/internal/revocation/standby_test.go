package revocation_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/writ/writ/core/internal/gatetest"
	"github.com/writ/writ/internal/testenv"
)

func TestAStandbyNeitherConfirmsNorBreaksAHub(t *testing.T) {
	t.Parallel()
	issuer, primary := gatetest.Issuer(t), testenv.StartPostgres(t)
	standby := primary.StartStandby()
	o := gatetest.Options(t, manifest, gatetest.Listing(", timeout: 1m", issuer), "state: {max_staleness: 2s}")
	if err := os.WriteFile(filepath.Join(o.Dir, "writ.yaml"), o.Config, 0o600); err != nil {
		t.Fatal(err)
	}
	both := "postgres://postgres@" + primary.Address() + "," + standby.Address() + "/postgres?sslmode=disable"
	hub, other := testenv.Serve(t, "-d", o.Dir, "--state", both), testenv.Serve(t, "-d", o.Dir, "--state", primary.URL)
	await := func(user, reason string) {
		t.Helper()
		check := fmt.Sprintf(`{"subject": {"type": "user", "id": %q}, "action": "read", "resource": {"type": "doc", "id": "1"}}`, user)
		testenv.Eventually(t, user+" gets "+reason, func() bool { return hub.Check(check).Reason == reason })
	}
	suspend := func(through *testenv.Hub, user string) {
		t.Helper()
		testenv.Eventually(t, user+" is suspended", func() bool {
			status, _ := through.Send(http.MethodPost, "/v1/revocations", fmt.Sprintf(`{"issuer": %q, "subject": %q, "suspend": true}`, issuer.URL, user))
			return status == http.StatusOK
		})
	}
	losePrimary := func() {
		t.Helper()
		primary.Crash()
		await("sam", "hub_unavailable")
		if status, _ := hub.Send(http.MethodGet, "/readyz", ""); status != http.StatusServiceUnavailable {
			t.Errorf("with only a standby /readyz gives %d, want 503", status)
		}
	}

	// The standby has all that the hub has, and would confirm it for ever.
	standby.AwaitReplayOf(primary)
	standby.PauseReplay()
	losePrimary()
	primary.Start()
	suspend(other, "ann")
	await("ann", revoked)

	// Now it lacks a commit that the hub has, which is no sign of a restore.
	losePrimary()
	primary.Start()
	await("sam", allowed)

	testenv.SQL(t, standby.URL, "SELECT pg_wal_replay_resume()")
	standby.AwaitReplayOf(primary)
	losePrimary()
	standby.Promote()
	await("sam", allowed)
	await("ann", revoked)
	suspend(hub, "sam")
	await("sam", revoked)
}
