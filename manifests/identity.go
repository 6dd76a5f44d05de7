package manifests

// Identity is what a manifest says about tokens, tenants, the ceiling and project roles.
type Identity struct{}

func (b *builder) identity() {}
