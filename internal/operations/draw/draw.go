// Package draw renders a timeline and a campaign's graph as inline SVG. The
// drawings carry no styles of their own: [Styles] has the classes they use.
package draw

import (
	_ "embed"
	"fmt"
	"html"
	"html/template"
	"strings"
)

// Styles is the CSS of the drawings, and the palette of the pages around them.
//
//go:embed draw.css
var Styles string

// canvas builds SVG. Every string argument is escaped, since attackers write some of them.
type canvas struct{ text strings.Builder }

// newCanvas takes the role group if the drawing has links, which an img would hide from a screen reader.
func newCanvas(width, height float64, role, label string) *canvas {
	c := &canvas{}
	c.add(`<svg class="drawing" viewBox="0 0 %g %g" role="%s" aria-label="%s">`, width, height, role, label)
	return c
}

func (c *canvas) add(format string, args ...any) {
	for i, arg := range args {
		switch arg.(type) {
		case float64, int:
		default:
			args[i] = html.EscapeString(fmt.Sprint(arg))
		}
	}
	fmt.Fprintf(&c.text, format, args...)
}

func (c *canvas) done() template.HTML {
	return template.HTML(c.text.String() + "</svg>") //nolint:gosec // add has escaped every argument
}
