package revocation_test

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
)

func writ(t *testing.T, args ...string) []byte {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.Command(testenv.Binary(t), append([]string{"revocations"}, args...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "WRIT_KEY="+testenv.AdminKey), &complaints
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("writ revocations %q: %v: %s", args, err, &complaints)
	}
	return output
}

// crowd gives acme more members than one page of a list holds, puts it beyond the
// first page of organizations, and signs the members in.
func (p *platform) crowd(sessions int) (all []testenv.Tokens) {
	const members = 110
	var users []object
	for i := range members {
		name := fmt.Sprint("user", i)
		users = append(users, object{
			"username": name, "enabled": true, "email": name + "@example.org", "firstName": name, "lastName": "Test",
			"realmRoles": []string{"reader"}, "credentials": []object{{"type": "password", "value": testenv.UserPassword}},
		})
	}
	var imported struct{ Results []struct{ ID string } }
	p.Admin(http.MethodPost, "partialImport", object{"users": users}, &imported)
	for _, user := range imported.Results {
		p.Admin(http.MethodPost, "organizations/"+p.acme+"/members", user.ID, nil)
	}
	for i := range 10 {
		p.Admin(http.MethodPost, "organizations", object{"name": fmt.Sprint("a", i), "domains": []object{{"name": fmt.Sprint("a", i, ".example")}}}, nil)
	}
	for i := range sessions {
		all = append(all, p.SignIn(p.app, fmt.Sprint("user", i%members), "organization"))
	}
	return all
}

func TestAnOrganizationIsRevokedWithKeycloakAndRedisDownAndItsHubKilled(t *testing.T) {
	t.Parallel()
	p, cache, state := newPlatform(t), startRedis(t), testenv.Database(t)
	// Here the link carries all that the hubs ask of Keycloak, its keys too.
	p.Issuer = p.link.URL + "/realms/" + p.Name
	live, outsider := p.crowd(200), p.SignIn(p.app, "other")
	dir := p.example(t, cache, "")
	accepting, surviving := testenv.Serve(t, "-d", dir, "--state", state), testenv.Serve(t, "-d", dir, "--state", state)
	check := func(hub *testenv.Hub, tokens testenv.Tokens, revision uint64) envelope.DecisionEnvelope {
		return hub.Check(fmt.Sprintf(
			`{"subject": {"type": "user", "token": %q}, "action": "read", "resource": {"type": "record", "id": "1"}, "min_revision": %d}`, tokens.Access, revision))
	}
	expect := func(when string, hub *testenv.Hub, reason string, all ...testenv.Tokens) {
		t.Helper()
		for i, tokens := range all {
			if e := check(hub, tokens, 0); e.Reason != reason {
				t.Fatalf("%s: session %d got %s (%s), want %s", when, i, e.Reason, e.Message, reason)
			}
		}
	}
	sessions := func() []string { return p.ids("clients/"+p.app.UUID+"/user-sessions?max=1000", "id") }
	expect("at first", accepting, allowed, live...)
	expect("at first", surviving, allowed, live...)

	p.link.Cut()
	cache.stop()
	r := decode[core.Revocation](t, accepting.Must(http.MethodPost, "/v1/revocations", fmt.Sprintf(`{"issuer": %q, "organization": "acme"}`, p.Issuer)))
	accepted := time.Now()
	expect("the next check", accepting, revoked, live[0])
	accepting.Kill()
	time.Sleep(time.Until(accepted.Add(time.Second)))
	expect("after the bound", surviving, revoked, live...)
	expect("after the bound", surviving, allowed, outsider)
	if n := len(sessions()); n != len(live)+1 {
		t.Fatalf("%d sessions are left, though Keycloak is out of reach", n)
	}
	if listed := string(writ(t, "--url", surviving.URL)); !strings.Contains(listed, r.ID) || !strings.Contains(listed, "keycloak pending") || !strings.Contains(listed, "redis pending") {
		t.Errorf("writ revocations shows:\n%s", listed)
	}

	p.link.Mend()
	cache.start()
	back := time.Now()
	later := p.SignIn(p.app, "user0", "organization")
	testenv.Eventually(t, "both steps are done", func() bool {
		r = decode[core.Revocation](t, surviving.Must(http.MethodGet, "/v1/revocations/"+r.ID, ""))
		time.Sleep(100 * time.Millisecond)
		return r.Steps[0].State == "done" && r.Steps[1].State == "done"
	})
	if took := time.Since(back); took > time.Minute {
		t.Errorf("it was delivered %s after Keycloak and Redis came back", took)
	}
	if left, want := sessions(), slices.Sorted(slices.Values([]string{outsider.Session, later.Session})); !slices.Equal(left, want) {
		t.Errorf("the sessions left are %q, want %q", left, want)
	}
	if got := cache.field("organization:"+p.Issuer+"|acme", "tokens"); got != second(r) {
		t.Errorf("Redis has %q, want %s", got, second(r))
	}
	for _, tokens := range live {
		cache.await("session:"+p.Issuer+"|"+tokens.Session, "tokens", forever)
	}
	if keys := cache.DBSize(t.Context()).Val(); keys != int64(len(live))+2 {
		t.Errorf("Redis has %d keys", keys)
	}
	restarted := testenv.Serve(t, "-d", dir, "--state", state)
	expect("in the end", restarted, revoked, live...)
	expect("in the end", restarted, allowed, outsider, later)
	if all := decode[page](t, writ(t, "list", "--state", state, "--json")).Revocations; len(all) != 1 {
		t.Errorf("there are %d records", len(all))
	}

	r = decode[core.Revocation](t, writ(t, "revoke", "--url", restarted.URL, "--issuer", p.Issuer, "--subject", p.other, "--suspend", "--json"))
	if e := check(surviving, outsider, r.Revision); e.Reason != revoked {
		t.Errorf("at the revocation's revision, the other hub gave %s", e.Reason)
	}
	if said := string(writ(t, "lift", r.ID, "--url", surviving.URL)); !strings.HasPrefix(said, "lifted subject") {
		t.Errorf("writ revocations lift said %q", said)
	}
}
