package eventfile

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/schemas"
)

func read(t testing.TB, files []string, o Options) (events, notes []string, err error) {
	o.Note = func(_ string, line int, note ingest.Note) { notes = append(notes, fmt.Sprint(line, ": ", note.Reason)) }
	err = Read(t.Context(), files, o, func(batch []schemas.Event, done func()) error {
		defer done()
		for _, e := range batch {
			text, _ := json.Marshal(e)
			events = append(events, string(text))
		}
		return nil
	})
	return events, notes, err
}

func readText(t testing.TB, text string) (events, notes []string, err error) {
	return read(t, []string{"-"}, Options{Stdin: strings.NewReader(text)})
}

func lines(n int) (rows []string) {
	for i := range n {
		rows = append(rows, fmt.Sprintf(`{"id":"e%d","type":"reset.requested","time":"2026-01-25T14:%02d:%02dZ","account":"zoë","user_agent":"A \"b\", {c}; [d]","geo":{"lat":1.5,"lon":2}}`, i, i/2/60, i/2%60))
	}
	return rows
}

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

func TestEveryWayOfSavingReadsLikeTheCleanFile(t *testing.T) {
	rows := lines(6)
	clean, array := strings.Join(rows, "\n")+"\n", "["+strings.Join(rows, ",")+"]"
	var pretty bytes.Buffer
	_ = json.Indent(&pretty, []byte(array), "", "  ")
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	newestFirst := slices.Clone(rows)
	slices.Reverse(newestFirst)
	table := func(header, format string) (text string) {
		for i := range rows {
			text += fmt.Sprintf(format, i, i/2)
		}
		return header + text
	}
	want, _, _ := readText(t, clean)
	for name, text := range map[string]string{
		"BOM and CRLF":   "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n\r\n"),
		"CR":             strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16":         utf16,
		"gzip":           zipped(utf16),
		"array":          array,
		"array by line":  "[\n" + strings.Join(rows, ",\n") + "\n]\n",
		"pretty":         pretty.String(),
		"pretty objects": strings.ReplaceAll(strings.Trim(pretty.String(), "[]"), "\n  },", "\n  }"),
		"concatenated":   strings.Join(rows, ""),
		"pages":          `{"@odata.context":"x","value":[` + strings.Join(rows[:2], ",") + `],"next":"]}"}` + "\n" + `{"records":[` + strings.Join(rows[2:], ",") + `]}`,
		"newest first":   strings.Join(newestFirst, "\n"),
		"CSV":            table("id,type,time,account,user_agent,geo.lat,geo.lon\n", `e%d,reset.requested,2026-01-25T14:00:0%dZ,zoë,"A ""b"", {c}; [d]",1.5,2`+"\n"),
		"spreadsheet":    table("sep=;\r\nResets;;\r\n\r\nID;Type;Time;Account;User Agent;Lat;Lon;IP\r\n", `e%d;reset.requested;25.01.2026 14:00:0%d; zoë ;"A ""b"", {c}; [d]";1,5;2;NULL`+"\r\n;;;;;;;\r\n"),
	} {
		if got, notes, err := readText(t, text); err != nil || len(notes) > 0 || len(want) != 6 || !slices.Equal(got, want) {
			t.Errorf("%s: %v %q\n got %s\nwant %s", name, err, notes, got, want)
		}
	}
}

func TestABadRowCostsOnlyItself(t *testing.T) {
	rows := lines(2)
	const header, row = "id,type,time\n", "e,login.failed,2026-01-25 14:00\n"
	for text, want := range map[string]string{
		rows[0] + "\n" + rows[0][:40] + "\n" + rows[1]:                   "2: not valid JSON",
		rows[0][:11] + "\n" + rows[0] + "\n" + rows[1]:                   "1: not valid JSON",
		rows[0] + "\n" + strings.Repeat("x", 3<<20) + "\n" + rows[1]:     "2: the record is larger",
		"[" + rows[0] + ",\n oops,\n" + rows[1] + "]":                    "2: not JSON",
		"{\n\"id\": \"cut\n" + rows[0] + "\n" + rows[1]:                  "1: not valid JSON",
		header + row + "\"e,login.failed,2026-01-25 14:00\n" + row:       "3: a quoted cell is never closed",
		header + row + "e,login.failed,01/02/2026 14:00\n" + row:         "3: time is a date that could",
		header + row + "1.23E+15,login.failed,2026-01-25 14:00\n" + row:  "3: a spreadsheet has rounded",
		header + row + "e,login.failed,2026-01-25 14:00,surplus\n" + row: "3: the row has 4 cells",
	} {
		if events, notes, err := readText(t, text); err != nil || len(events) != 2 || len(notes) != 1 || !strings.HasPrefix(notes[0], want) {
			t.Errorf("%.150q: %d events, notes %q, %v; want %q", text, len(events), notes, err, want)
		}
	}
}

func TestAFileWithNoEventSaysWhatItLooksLike(t *testing.T) {
	for text, want := range map[string]string{
		"": "empty", "PK\x03\x04rest": "zip archive", "<html>\n<body>": "HTML", "timestamp,value\n2026-01-01 00:00,3": "line 2: type is missing", `{"name":"x"}`: `fields are "name"`,
	} {
		if _, _, err := readText(t, text); !errors.Is(err, ErrNoEvents) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want a mention of %s", text, err, want)
		}
	}
	cut := zipped(strings.Join(lines(5000), "\n"))
	if events, _, err := readText(t, cut[:len(cut)/2]); len(events) < 1000 || err == nil || !strings.Contains(err.Error(), "ends too early") {
		t.Errorf("a cut gzip file gave %d events and %v", len(events), err)
	}
}

func TestAFolderIsMergedInTimeBeyondMemory(t *testing.T) {
	defer func(n int) { runBytes = n }(runBytes)
	runBytes = 20_000
	dir, parts := t.TempDir(), [3]string{}
	for i, row := range lines(3000) {
		parts[i/2%3] += row + "\n"
	}
	for name, text := range map[string]string{"a.json": parts[0], "b.json.gz": zipped(parts[1]), "c": parts[2], ".DS_Store": "\x00\x01"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	files, _, _ := List([]string{dir})
	want, _, _ := readText(t, strings.Join(lines(3000), "\n"))
	if got, notes, err := read(t, files, Options{Merge: true}); err != nil || len(notes) > 0 || !slices.Equal(got, want) {
		t.Errorf("%d events, notes %q, %v", len(got), notes, err)
	}
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{lines(1)[0], "[\n" + lines(1)[0] + "]", `{"value":[{}]}`, "id;type;time\n\"a\nb\";login.failed;1769352154"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if events, notes, err := readText(t, text); len(events)+len(notes) == 0 && err == nil {
			t.Error("nothing was read, and nothing said")
		}
	})
}
