package ingest

import (
	"fmt"
	"slices"

	"github.com/tidwall/gjson"

	"github.com/resetguard/resetguard/schemas"
)

const (
	// maxWrapping is how many layers may lie around an event. A list, an object
	// and a line's prefix are one each.
	maxWrapping = 32
	// maxUnwrapped bounds the bytes taken out of one record, summed over its layers.
	maxUnwrapped = 32 << 20
	// pieceCost is what a piece counts for beyond its bytes, which bounds their number.
	pieceCost = 128
)

var (
	tooWrapped = fmt.Sprintf("wrapped deeper than the limit of %d layers; export the innermost records", maxWrapping)
	tooMuch    = fmt.Sprintf("unwrapping the record takes more than the limit of %d MiB; export smaller batches", maxUnwrapped>>20)
)

// layer is an open wrapper. The decoder's stack of them is its worklist.
type layer struct {
	// pieces are still to be read: JSON values, or text as JSON strings.
	pieces []gjson.Result
	// outer is the wrapper itself, if it may turn out to be the record. Its pieces
	// are then rivals, of which only the best reading is kept. A list has none.
	outer gjson.Result
	// certain is set if outer shows that it is a wrapper, where a field named message does not.
	certain bool
	// envelope is set if outer is a CloudEvent.
	envelope bool
	time     string

	// The decoder's counts when the layer was opened.
	events, notes, recognised, requests int
	tried                               bool
	best                                outcome
}

// outcome is what came of one rival.
type outcome struct {
	worth  int
	events []schemas.Event
	notes  []Note
}

// What an outcome is worth. An event gains one for each of its main fields.
const (
	worthRejected = iota + 1
	worthSkipped
	worthEvent
	worthRecognised = 100
)

// unwrap reads a record through any wrappers around it.
func (d *Decoder) unwrap(record string) {
	d.allowance, d.exceeded = maxUnwrapped+len(record), ""
	d.decodeText(record)
	for len(d.layers) > 0 {
		top := &d.layers[len(d.layers)-1]
		if top.outer.Exists() && top.tried && d.worth(top) == worthRecognised {
			d.closeLayer()
			continue
		} else if top.outer.Exists() && top.tried {
			d.setAside(top, top.best.worth+1)
		}
		if len(top.pieces) == 0 {
			d.fallBack(d.closeLayer())
			continue
		}
		piece := top.pieces[0]
		if top.pieces, top.tried = top.pieces[1:], true; piece.Type == gjson.String {
			d.decodeText(piece.Str)
		} else {
			d.decodeValue(piece)
		}
	}
	if d.exceeded != "" {
		d.notes = slices.Insert(d.notes, 0, Note{Rejected, d.exceeded})
	}
}

func (d *Decoder) openLayer(l layer) {
	if len(d.layers) == maxWrapping {
		l.pieces, d.exceeded = nil, tooWrapped
	}
	l.events, l.notes, l.recognised, l.requests = len(d.events), len(d.notes), d.recognised, d.own.requests
	d.layers = append(d.layers, l)
}

func (d *Decoder) closeLayer() layer {
	last := len(d.layers) - 1
	l := d.layers[last]
	d.layers[last], d.layers = layer{}, d.layers[:last]
	return l
}

// take adds a piece to a layer, and reports whether the record's allowance covers it.
// If not, the layer is refused whole.
func (d *Decoder) take(l *layer, piece gjson.Result) bool {
	if d.allowance -= max(len(piece.Raw), len(piece.Str)) + pieceCost; d.allowance < 0 {
		l.pieces, d.exceeded = nil, tooMuch
		return false
	}
	l.pieces = append(l.pieces, piece)
	return true
}

// fallBack reads a wrapper as a record, since nothing in it was in a known format.
func (d *Decoder) fallBack(l layer) {
	if !l.outer.Exists() {
		return
	}
	if l.outer.IsObject() && !l.envelope && (d.decodeMapped(l.outer) || d.decodeKnown(l.outer) || d.decodeRow(l.outer)) {
		return
	}
	if survey := d.own.survey; survey != nil && l.outer.IsObject() && (l.certain && l.tried || l.best.worth >= worthEvent || d.own.requests > l.requests) {
		d.own.survey = nil // a mapping is wanted for what is inside
		defer func() { d.own.survey = survey }()
	}
	switch {
	case l.envelope || l.certain && l.best.worth >= worthEvent:
	case l.outer.Type == gjson.String:
		d.decodeBareLine(l.outer.Str)
		d.setAside(&l, max(l.best.worth+1, worthSkipped))
	case l.certain && l.tried:
		d.decodeOtherObject(l.outer)
		d.setAside(&l, worthEvent)
	default:
		d.decodeOtherObject(l.outer)
		d.setAside(&l, l.best.worth)
	}
	d.events, d.notes = append(d.events, l.best.events...), append(d.notes, l.best.notes...)
}

// worth judges what was read since a layer was opened.
func (d *Decoder) worth(l *layer) int {
	events, notes := d.events[l.events:], d.notes[l.notes:]
	switch {
	case d.recognised > l.recognised:
		return worthRecognised
	case len(events) > 0:
		e, worth := &events[0], worthEvent
		for _, has := range [...]bool{e.Account != "", e.Identifier != "" || e.EmailHash != "", e.IP.IsValid(), e.UserAgent != ""} {
			if has {
				worth++
			}
		}
		return worth
	case len(notes) == 0 || slices.ContainsFunc(notes, func(n Note) bool { return n.Kind == Skipped }):
		return worthSkipped // an empty page is no fault
	}
	return worthRejected
}

// setAside takes back what was read since a layer was opened, and keeps it as the best if it is worth enough.
func (d *Decoder) setAside(l *layer, enough int) {
	if worth := d.worth(l); worth >= enough {
		l.best = outcome{worth, slices.Clone(d.events[l.events:]), slices.Clone(d.notes[l.notes:])}
	}
	d.events, d.notes = d.events[:l.events], d.notes[:l.notes]
}

func textPiece(s string) gjson.Result { return gjson.Result{Type: gjson.String, Str: s} }
