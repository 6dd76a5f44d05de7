package console

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/writ/writ/manifests"
)

// The picture's measures, in pixels. A character is of the stylesheet's monospaced font, rounded up.
const (
	headHeight, rowHeight, laneHeight = 36, 44, 8
	columnGap, boxGap, margin         = 84, 28, 24
	padding, charWidth, mostChars     = 14, 8, 34
	// mostTypes is how many a picture can show and still be read.
	mostTypes = 80
)

// A picture shows each type as a box with a row for each relation, and an arrow
// from the row to each type that the relation can name.
type picture struct {
	Width, Height int
	Boxes         []*box
	Arrows        []*arrow
	// Omitted counts the types with relations that there was no room for.
	Omitted int
}

// A box is a type, or with no name a lane that keeps a way clear for arrows.
type box struct {
	Name, Label         string
	X, Y, Width, Height int
	Rows                []row

	// column counts from the right, where the types that name no other are.
	column  int
	placed  bool
	sources []*box
}

// A row's Y is within its box.
type row struct {
	Name, Definition, Whole string
	Y                       int
}

type arrow struct {
	Path, Title string
	// Userset is set when the relation names those related to the target, and not the target itself.
	Userset bool

	from, to *box
	row      int
	lanes    []*box
}

func cut(text string) string {
	text = visible(text)
	if utf8.RuneCountInString(text) > mostChars {
		return string([]rune(text)[:mostChars-1]) + "…"
	}
	return text
}

// draw returns nil for a system with no relations.
func draw(system *manifests.System) *picture {
	p, boxes := &picture{}, map[string]*box{}
	boxOf := func(name string) *box {
		if boxes[name] == nil {
			boxes[name] = &box{Name: name, Label: cut(name), Height: headHeight}
			boxes[name].fit(boxes[name].Label)
			p.Boxes = append(p.Boxes, boxes[name])
		}
		return boxes[name]
	}
	for _, name := range slices.Sorted(maps.Keys(system.Types)) {
		relations := system.Types[name].Relations
		if len(relations) > 0 && len(p.Boxes) >= mostTypes {
			p.Omitted++
			continue
		}
		for _, key := range slices.Sorted(maps.Keys(relations)) {
			b, relation := boxOf(name), relations[key]
			whole := definition(relation, relation.Rewrite)
			r := row{Name: cut(key), Definition: cut(whole), Whole: key + ": " + whole, Y: b.Height}
			b.Rows, b.Height = append(b.Rows, r), b.Height+rowHeight
			b.fit(r.Name, r.Definition)
			for _, named := range relation.Direct {
				p.Arrows = append(p.Arrows, &arrow{
					from: b, to: boxOf(named.Type), row: r.Y + rowHeight/2, Userset: named.Relation != "",
					Title: fmt.Sprintf("%s of %s can be %s", key, name, named),
				})
			}
		}
	}
	if len(p.Boxes) == 0 {
		return nil
	}
	p.arrange(p.columns())
	for _, a := range p.Arrows {
		a.route()
	}
	return p
}

func (b *box) fit(texts ...string) {
	for _, text := range texts {
		b.Width = max(b.Width, 14*charWidth, utf8.RuneCountInString(text)*charWidth+2*padding)
	}
}

// columns puts each type to the left of those that it names, except around a
// cycle, and gives an arrow a lane in each column that it must cross.
func (p *picture) columns() (columns [][]*box) {
	visiting := map[*box]bool{}
	var place func(*box)
	place = func(b *box) {
		if b.placed {
			return
		}
		b.placed, visiting[b] = true, true
		for _, a := range p.Arrows {
			if a.from == b && !visiting[a.to] {
				place(a.to)
				b.column = max(b.column, a.to.column+1)
			}
		}
		for visiting[b] = false; len(columns) <= b.column; {
			columns = append(columns, nil)
		}
		columns[b.column] = append(columns[b.column], b)
	}
	for _, b := range p.Boxes {
		place(b)
	}
	type way struct {
		to     *box
		column int
	}
	lanes := map[way]*box{}
	for _, a := range p.Arrows {
		last, step := a.from, cmp.Compare(a.to.column, a.from.column)
		for column := a.from.column + step; column != a.to.column; column += step {
			lane := lanes[way{a.to, column}]
			if lane == nil {
				lane = &box{column: column, Height: laneHeight}
				lanes[way{a.to, column}], columns[column] = lane, append(columns[column], lane)
			}
			a.lanes, lane.sources, last = append(a.lanes, lane), append(lane.sources, last), lane
		}
		a.to.sources = append(a.to.sources, last)
	}
	return columns
}

// arrange stacks each column in the order of the boxes that point into it, so that few arrows cross.
func (p *picture) arrange(columns [][]*box) {
	height := func(column []*box) (sum int) {
		for _, b := range column {
			sum += b.Height + boxGap
		}
		return sum - boxGap
	}
	pull := func(b *box) (sum int) {
		for _, source := range b.sources {
			sum += source.Y + source.Height/2
		}
		return sum / max(len(b.sources), 1)
	}
	for _, column := range columns {
		p.Height = max(p.Height, height(column)+2*margin)
	}
	x := margin
	for _, column := range slices.Backward(columns) {
		slices.SortStableFunc(column, func(a, b *box) int { return cmp.Compare(pull(a), pull(b)) })
		width, y := 0, (p.Height-height(column))/2
		for _, b := range column {
			width = max(width, b.Width)
		}
		for _, b := range column {
			b.X, b.Y, b.Width = x, y, width
			y += b.Height + boxGap
		}
		x += width + columnGap
	}
	p.Width = x - columnGap + 2*margin // a loop may stand out from the last column
}

func (a *arrow) route() {
	const bend = columnGap / 2
	rightward := a.from.column >= a.to.column
	sides := func(b *box) (near, far int) {
		if rightward {
			return b.X, b.X + b.Width
		}
		return b.X + b.Width, b.X
	}
	_, x := sides(a.from)
	y, head := a.from.Y+a.row, a.to.Y+headHeight/2
	var path strings.Builder
	fmt.Fprintf(&path, "M%d %d", x, y)
	curve := func(toX, toY int) {
		middle := (x + toX) / 2
		if a.from == a.to {
			middle = x + bend
		}
		fmt.Fprintf(&path, "C%d %d %d %d %d %d", middle, y, middle, toY, toX, toY)
	}
	for _, lane := range a.lanes {
		near, far := sides(lane)
		curve(near, lane.Y+laneHeight/2)
		x, y = far, lane.Y+laneHeight/2
		fmt.Fprintf(&path, "H%d", x)
	}
	end, _ := sides(a.to)
	if a.from == a.to {
		end = x
	}
	curve(end, head)
	a.Path = path.String()
}
