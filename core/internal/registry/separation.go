package registry

import (
	"fmt"
	"iter"
	"slices"

	"github.com/writ/writ/core/internal/catalog"
	"github.com/writ/writ/core/internal/store"
	"github.com/writ/writ/manifests"
)

// checkSeparation refuses data in which some of its relationships give a subject conflicting roles.
func checkSeparation(system *manifests.System, data *manifests.Dataset, written iter.Seq[manifests.Relationship]) error {
	if problems := system.ProjectRoles.Breaches(data, written); len(problems) > 0 {
		return fmt.Errorf("%w: %w", ErrSeparation, problems)
	}
	return nil
}

// checkRoleWrite checks a valid change against the system's rules for project roles.
func checkRoleWrite(snap *catalog.Snapshot, change manifests.Change, mayAssign bool) error {
	roles := snap.System.ProjectRoles
	if !mayAssign {
		if r, role, bears := roles.Bearing(snap.Data, change); bears {
			return fmt.Errorf("%w: %s decides who is %s of %s: assign roles with an assigner's token, or write this with an admin key",
				ErrNotAssigner, r, role.Relation, role.Ref)
		}
	}
	// Only a write can create a conflict between roles, since a role that "but not" takes away still counts as held.
	if !slices.ContainsFunc(change.Write.Relationships, func(r manifests.Relationship) bool { return len(roles.Links(r)) > 0 }) {
		return nil
	}
	return checkSeparation(snap.System, snap.Data.Apply(change), slices.Values(change.Write.Relationships))
}

// checkRegistrationRoles is checkRoleWrite for a manifest and the data that it would go live with.
func checkRegistrationRoles(r Registration, data *manifests.Dataset) error {
	if r.data != nil {
		data = r.data
	}
	if data == r.System.Data {
		return nil // this was checked when the manifest was read
	}
	if err := checkSeparation(r.System, data, data.Relationships()); err != nil {
		return fmt.Errorf("%w: %w", ErrOrphans, err)
	}
	return nil
}

// persistRoles writes a change of project roles to the role tables, so that the
// database enforces separation of duty itself and keeps their history.
func (reg *Registry) persistRoles(tx *store.Tx, d *draft) error {
	var before, after *manifests.ProjectRoles
	var was, is *manifests.Dataset
	if old := reg.Catalog.Entry(d.System).Snapshot(); old != nil {
		before, was = old.System.ProjectRoles, old.Data
	}
	if d.Effect == store.Write {
		after = before
	} else if d.staged != nil {
		after, is = d.staged.System.ProjectRoles, d.staged.Data
	}
	if before == nil && after == nil {
		return nil
	}
	change := d.Data
	if d.Effect != store.Write {
		change = was.Diff(is)
	}
	var err error
	written := slices.Values(change.Write.Relationships)
	if after.SameSeparation(before) {
		err = tx.Unlink(d.System, after, slices.Values(change.Delete.Relationships))
	} else {
		err, written = tx.Separate(d.System, after.Conflicts()), is.Relationships()
	}
	if err == nil {
		err = tx.Link(d.System, after, written)
	}
	if err != nil {
		return err
	}
	change = effective(was, change)
	change.Delete.Relationships, change.Write.Relationships = rolesAmong(before, change.Delete), rolesAmong(after, change.Write)
	return recordRoleHistory(tx, d, change)
}

func rolesAmong(roles *manifests.ProjectRoles, data manifests.Data) []manifests.Relationship {
	return slices.DeleteFunc(data.Relationships, func(r manifests.Relationship) bool { return !roles.IsRole(r.Resource.Type, r.Relation) })
}

// effective returns the relationships that a change really deletes and writes, each once.
func effective(data *manifests.Dataset, change manifests.Change) (net manifests.Change) {
	seen := map[manifests.Relationship]bool{}
	first := func(r manifests.Relationship) bool {
		r.Condition = nil
		again := seen[r]
		seen[r] = true
		return !again
	}
	// The last write of a relationship wins, over a delete too.
	for _, r := range slices.Backward(change.Write.Relationships) {
		if stored, ok := data.Find(r); first(r) && (!ok || !stored.Condition.Equal(r.Condition)) {
			net.Write.Relationships = append(net.Write.Relationships, r)
		}
	}
	slices.Reverse(net.Write.Relationships)
	for _, r := range change.Delete.Relationships {
		if stored, ok := data.Find(r); first(r) && ok {
			net.Delete.Relationships = append(net.Delete.Relationships, stored)
		}
	}
	return net
}
