package manifests

import "iter"

// ApplyAll is Apply for one change after another. It keeps none of the datasets
// in between, and so copies no part of the data twice: use it to load a great deal.
func (d *Dataset) ApplyAll(changes iter.Seq[Change]) *Dataset {
	next := d
	for c := range changes {
		if next == d {
			next = d.Apply(c)
			continue
		}
		next.shared.mu.Lock()
		applyEntities(next.subjects, c.Delete.Subjects, c.Write.Subjects)
		applyEntities(next.resources, c.Delete.Resources, c.Write.Resources)
		for i := range c.Delete.Relationships {
			forward, backward := next.entries(&c.Delete.Relationships[i])
			next.forward.Delete(forward)
			next.backward.Delete(backward)
		}
		for i := range c.Write.Relationships {
			forward, backward := next.entries(&c.Write.Relationships[i])
			next.forward.Set(forward)
			next.backward.Set(backward)
		}
		next.shared.mu.Unlock()
	}
	return next
}
