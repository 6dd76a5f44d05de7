package apicheck

import (
	"fmt"
	"go/format"
	"go/types"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// declarations returns a package's exported declarations as Go source. Internal and unexported types that they
// use are declared there too, so that their members are compared and moving them changes nothing.
func declarations(p *types.Package) ([]byte, error) {
	w := &printer{pkg: p, imports: map[string]bool{}, names: map[types.Object]string{}}
	for _, name := range p.Scope().Names() {
		object := p.Scope().Lookup(name)
		if !object.Exported() {
			continue
		}
		if alias, ok := object.Type().(*types.Alias); ok && alias.Obj() == object {
			if target, ok := types.Unalias(alias).(*types.Named); ok && target.Obj().Pkg() != nil && isInternal(target.Obj().Pkg().Path()) {
				w.names[object], object = name, target.Obj()
			}
		}
		w.names[object] = name
		w.queue = append(w.queue, object)
	}
	for i := 0; i < len(w.queue); i++ {
		w.declare(w.queue[i])
	}
	head := "package " + p.Name() + "\n"
	for _, path := range slices.Sorted(maps.Keys(w.imports)) {
		head += fmt.Sprintf("import %q\n", path)
	}
	return format.Source([]byte(head + w.String()))
}

type printer struct {
	strings.Builder
	pkg     *types.Package
	imports map[string]bool
	// queue holds what is to be declared, and names what each is declared as.
	queue []types.Object
	names map[types.Object]string
}

var markedName = regexp.MustCompile(`<([^<>]+)>\.(\w+)`)

// typeOf prints a type, and queues the types in it that a caller cannot import.
func (w *printer) typeOf(t types.Type) string {
	local := map[string]*types.Package{}
	text := types.TypeString(t, func(p *types.Package) string {
		if p == w.pkg || isInternal(p.Path()) {
			local[p.Path()] = p
			return "<" + p.Path() + ">"
		}
		w.imports[p.Path()] = true
		return p.Name()
	})
	// The compiler gives names such as #rv1 to the results of a function that ranges over a function.
	text = strings.ReplaceAll(text, "#rv", "rv")
	return markedName.ReplaceAllStringFunc(text, func(marked string) string {
		parts := markedName.FindStringSubmatch(marked)
		object := local[parts[1]].Scope().Lookup(parts[2])
		if w.names[object] == "" {
			w.names[object] = object.Pkg().Name() + "_" + object.Name()
			w.queue = append(w.queue, object)
		}
		return w.names[object]
	})
}

func (w *printer) signature(f *types.Func) string {
	return f.Name() + strings.TrimPrefix(w.typeOf(f.Type()), "func")
}

func (w *printer) declare(object types.Object) {
	switch o := object.(type) {
	case *types.Const:
		kind := w.typeOf(o.Type())
		if strings.HasPrefix(kind, "untyped ") {
			kind = ""
		}
		fmt.Fprintf(w, "const %s %s = %s\n", o.Name(), kind, o.Val().ExactString())
	case *types.Var:
		fmt.Fprintf(w, "var %s %s\n", o.Name(), w.typeOf(o.Type()))
	case *types.Func:
		fmt.Fprintf(w, "func %s\n", w.signature(o))
	case *types.TypeName:
		if o.IsAlias() {
			fmt.Fprintf(w, "type %s = %s\n", w.names[o], w.typeOf(types.Unalias(o.Type())))
		} else {
			w.declareType(o.Type().(*types.Named))
		}
	}
}

func (w *printer) declareType(named *types.Named) {
	fmt.Fprintf(w, "type %s ", w.typeOf(named))
	switch u := named.Underlying().(type) {
	case *types.Struct:
		w.WriteString("struct {\n")
		for field := range u.Fields() {
			if field.Embedded() {
				fmt.Fprintln(w, w.typeOf(field.Type()))
			} else if field.Exported() {
				fmt.Fprintln(w, field.Name(), w.typeOf(field.Type()))
			}
		}
		// Unexported fields matter to a caller only in whether they allow ==.
		if slices.ContainsFunc(slices.Collect(u.Fields()), func(f *types.Var) bool { return !f.Exported() && !types.Comparable(f.Type()) }) {
			w.WriteString("_ func()\n")
		}
		w.WriteString("}\n")
	case *types.Interface:
		w.WriteString("interface {\n")
		for method := range u.Methods() {
			fmt.Fprintln(w, w.signature(method))
		}
		w.WriteString("}\n")
	default:
		fmt.Fprintln(w, w.typeOf(u))
	}
	for method := range named.Methods() {
		if method.Exported() {
			fmt.Fprintf(w, "func (%s) %s\n", w.typeOf(method.Signature().Recv().Type()), w.signature(method))
		}
	}
}
