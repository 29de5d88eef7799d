package eventfile

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// cut returns the records of a text, and "!" with the fault in place of a bad one.
func cut(t testing.TB, text string) (records []string) {
	t.Helper()
	err := Records(t.Context(), strings.NewReader(text), 0, func(_ int, data []byte, fault string) error {
		if fault != "" {
			data = []byte("!" + fault)
		}
		records = append(records, string(data))
		return nil
	})
	if err != nil {
		t.Fatalf("%.80q: %v", text, err)
	}
	return records
}

func TestAnyTableBecomesObjectsInTheOrderOfItsHeader(t *testing.T) {
	const row = `{"When (UTC)":"2026-01-25 14:00","target{}.id":"7"}`
	tall, wide := "{\n"+strings.Repeat("  \"a\": [1, 2],\n", 200)+"}", `{"a":"`+strings.Repeat("x", 100_000)+`"}`
	quote := func(cell string) string { return `"` + strings.ReplaceAll(cell, `"`, `""`) + `"` }
	for text, want := range map[string][]string{
		"When (UTC),target{}.id\n2026-01-25 14:00,7":                                              {row},
		"When (UTC)\ttarget{}.id\tnote\r2026-01-25 14:00\t7\t\r":                                  {row},
		"#TYPE Selected.Log\r\n\"When (UTC)\",\"target{}.id\"\r\n\"2026-01-25 14:00\",\"7\"\r\n":  {row},
		"sep=;\nResets, by day\nBy;admin\n\nWhen (UTC);target{}.id;note\n2026-01-25 14:00;7;NULL": {row},
		"No.,At [UTC+01:00],by@odata.type\n1,14:00,x":                                             {`{"No.":"1","At [UTC+01:00]":"14:00","by@odata.type":"x"}`},
		",at\n0,14:00": {`{"column 1":"0","at":"14:00"}`},
		"_time,_raw\n14:00," + quote(tall) + "\n14:01,x": {`{"_time":"14:00","_raw":` + string(appendString(nil, tall)) + `}`, `{"_time":"14:01","_raw":"x"}`},
		"_time,_raw\n14:00," + quote(wide):               {`{"_time":"14:00","_raw":` + string(appendString(nil, wide)) + `}`},
		"Content\n" + quote(`{"a":1}`):                   {`{"Content":"{\"a\":1}"}`},
		"#Software: IIS\n#Fields: time cs(User-Agent)\n14:00 A+b\n#Date: x\n#Fields: c-ip time\n- 14:01": {`{"time":"14:00","cs(User-Agent)":"A+b"}`, `{"time":"14:01"}`},
		"#Version: 1.0\n#Fields: time cs-method\n14:00\tPOST":                                            {`{"time":"14:00","cs-method":"POST"}`},
	} {
		if got := cut(t, text); !slices.Equal(got, want) {
			t.Errorf("%.100q:\n got %.200q\nwant %.200q", text, got, want)
		}
	}
}

func TestLogsAreNotTakenForTables(t *testing.T) {
	for _, line := range []string{
		`203.0.113.9 - - [02/Mar/2026:08:01:09 +0000] "POST /login HTTP/1.1" 302 0 "-" "A (KHTML, like Gecko; b)"`,
		`level=info msg="reset, asked" user=ada`,
		`2026-03-10 09:00:00,000 INFO  [org.keycloak.events] (main) type="LOGIN", realmId="shop"`,
		`2026-03-10 09:00:00,000 INFO  [io.quarkus] (main) Profile prod activated`,
		`2026-03-10T09:00:00.000Z {"id": "e1", "type": "x", "time": "y"}`,
		`{"id":"e1","tags":["id","type","time"]}`,
	} {
		for _, banner := range []string{line, "Starting up, please wait", "Listening"} {
			want := []string{banner, line, line}
			if got := cut(t, strings.Join(want, "\n")); !slices.Equal(got, want) {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
}

func TestOnlyARoundedNumberCostsItsRow(t *testing.T) {
	for cells, want := range map[string]string{
		"u,5.252E+01,1.2E+02": `"lat":52.52,"lon":120`, "1.23457E+15,1,2": "rounded", "1E+15,1,2": "rounded", "1.2E+02,1,2": "rounded",
	} {
		events, notes, _ := readText(t, "id,type,time,account,geo.lat,geo.lon\ne,login.failed,2026-01-25 14:00,"+cells)
		if got := slices.Concat(events, notes); len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%s: got %q, want %s", cells, got, want)
		}
	}
}

func TestRowsBetweenACutQuoteAndAStrayOneAreCountedAndNotRead(t *testing.T) {
	between := func(rows int) []string {
		return cut(t, "type,time,agent\na,1,\"Moz\n"+strings.Repeat("b,2,x\n", rows)+"c,3,curl\"\nd,4,x\n")
	}
	for _, rows := range []int{3, 50} {
		if got := between(rows); len(got) != 3 || !strings.Contains(got[1], fmt.Sprint(rows, " lines that look like rows")) {
			t.Errorf("got %q", got)
		}
	}
}
