package keycloak

import (
	"context"
	"fmt"
	"net/http"
	"sync"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/keycloak/internal/api"
)

// canaryFamily stands for a system's name in the canary's id. No system can have it.
const canaryFamily = ":canary"

// No answer shows the enforcement mode, and only an administrator may read it.
// For any other client there is the canary: a resource that no permission reaches,
// and that is therefore granted only when enforcement is PERMISSIVE or DISABLED.
func (r *realm) canary() *registration {
	return &registration{Resource: api.Resource{
		ID: r.id(canaryFamily), Name: "writ-canary", DisplayName: "Shows Writ that policies are enforced. Give it no permission.",
		URIs: []string{}, Scopes: []api.Scope{},
	}}
}

const noCanary = "nothing shows that the client enforces its policies: run writ sync, or grant its service account the realm-management role view-authorization"

// readEnforcement says what is wrong with the enforcement, or returns "".
func (r *realm) readEnforcement(ctx context.Context) (problem string, items int, err error) {
	if r.byCanary.Load() {
		problem, err = r.askCanary(ctx)
		if problem != noCanary {
			return problem, 1, err
		}
	}
	server, adminErr := r.client.Settings(ctx)
	if adminErr == nil {
		r.byCanary.Store(false)
		return modeProblem(server.Mode), 1, nil
	}
	problem, err = r.askCanary(ctx)
	r.byCanary.Store(err == nil && problem != noCanary)
	if problem == noCanary && !adminAPIClosed(adminErr) {
		return "", 1, adminErr
	}
	return problem, 1, err
}

// adminAPIClosed reports whether the admin API is closed to the client, by Keycloak or by a proxy.
// It affects only the message of a failure.
func adminAPIClosed(err error) bool {
	return api.Status(err) >= http.StatusMultipleChoices && api.Status(err) < http.StatusInternalServerError
}

func (r *realm) askCanary(ctx context.Context) (problem string, err error) {
	// A resource that is not there is denied too, so look first.
	have, err := r.findCanary(ctx, r.canary())
	if have == nil && err == nil && !r.deployed && !r.mirrors {
		have, err = r.findScratchCanary(ctx)
	}
	if err != nil {
		return "", err
	}
	if have == nil {
		return noCanary, nil
	}
	rpt, err := r.client.AskForAccount(ctx, nil, have.ID)
	if err != nil || rpt == nil {
		return "", err
	}
	if !rpt.Grants(have.ID, "") {
		return "", fmt.Errorf("%w: the RPT for the canary is about something else", adapters.PartialResult)
	}
	return fmt.Sprintf("Keycloak grants the resource %q, which must have no permission, and every check fails until the client's policy enforcement mode is %s",
		have.Name, api.Enforcing), nil
}

// findCanary returns nil unless Keycloak holds the canary as it was made.
func (r *realm) findCanary(ctx context.Context, want *registration) (*api.Resource, error) {
	have, err := r.client.Named(ctx, want.Name)
	if have == nil || !want.isOwn(canaryFamily, have) || len(want.differences(have)) > 0 {
		return nil, err
	}
	return have, nil
}

// A scratchCanary is a temporary canary, so that a realm with its own resources needs no sync.
type scratchCanary struct {
	sync.Mutex
	// made is set once Keycloak may hold it.
	made *api.Resource
}

func (r *realm) findScratchCanary(ctx context.Context) (*api.Resource, error) {
	r.scratchCanary.Lock()
	defer r.scratchCanary.Unlock()
	want := r.canary()
	want.ID, want.Name = r.id(canaryFamily, r.scratch), r.scratch+"canary"
	have, err := r.findCanary(ctx, want)
	if err != nil || r.lifetime.Err() != nil {
		return have, err
	}
	r.scratchCanary.made = &want.Resource
	if have != nil {
		return have, nil
	}
	// Close must not find it half made.
	if err := r.client.Create(context.WithoutCancel(ctx), &want.Resource); err != nil {
		return nil, err
	}
	return r.findCanary(ctx, want)
}

func (r *realm) removeScratchCanary() error {
	r.scratchCanary.Lock()
	defer r.scratchCanary.Unlock()
	if r.scratchCanary.made == nil {
		return nil
	}
	if err := r.client.Delete(context.Background(), r.scratchCanary.made); err != nil {
		return fmt.Errorf("remove the scratch canary: %w", err)
	}
	r.scratchCanary.made = nil
	return nil
}
