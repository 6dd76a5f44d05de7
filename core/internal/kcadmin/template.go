package kcadmin

// Template is what an issuer's entry in writ.yaml gives each of its realms.
type Template struct {
	Roles, Groups []string
	Attributes    map[string]string
}
