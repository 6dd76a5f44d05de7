package manifests

// Gateway maps HTTP requests to actions and resources.
type Gateway struct{}

func (b *builder) gateway() {}
