package kcadmin

// Template is what a realm is provisioned with.
type Template struct {
	// Roles are realm roles, or client roles as CLIENT:role.
	Roles, Groups []string
	// Attributes are the realm's own.
	Attributes map[string]string
}
