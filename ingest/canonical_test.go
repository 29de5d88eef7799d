package ingest

import (
	"fmt"
	"reflect"
	"testing"
)

func TestAnAddedFieldReadsAlikeOnTheQuickAndTheSlowPath(t *testing.T) {
	for added, quick := range map[string]bool{
		`"tenant":"shop"`: true, `"retries":3,"beta":null`: true,
		`"user_id":"u1"`: false, `"Account":"u1"`: false, `"geo.lat":1.5`: false, `"Links":"{\"cookie\":\"c\"}"`: false, `"riskScore":0.5`: false,
		`"client":{"ip":"192.0.2.1"}`: false, `"tenant":"shop","geo":{"country_code":"PT"}`: false, `"_raw":"{}"`: false,
	} {
		var unused [2][]string
		var decoders [2]*Decoder
		for i := range decoders {
			decoders[i], _ = NewDecoder(Options{Unused: func(name string) { unused[i] = append(unused[i], name) }})
		}
		record := `{"id":"1","type":"reset.requested","time":"2026-01-25T14:42:34Z","device":"d",` + added + `}`
		got := decoders[0].decodeQuickly([]byte(record))
		if decoders[1].unwrap(record); got != quick {
			t.Errorf("%s: read quickly: %v", added, got)
		} else if quick && (!reflect.DeepEqual(decoders[0].events, decoders[1].events) || fmt.Sprint(unused[0]) != fmt.Sprint(unused[1])) {
			t.Errorf("%s: %+v %v, and slowly %+v %v", added, decoders[0].events, unused[0], decoders[1].events, unused[1])
		}
	}
}
