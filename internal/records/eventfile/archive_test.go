package eventfile

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/resetguard/resetguard/ingest"
	"github.com/resetguard/resetguard/schemas"
)

// bzip2Event is a table of one event. Go cannot write bzip2.
const bzip2Event = "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\x9c\x59\x89\x3f\x00\x00\x0c\xd9\x80\x00\x10\x00\x05\x3f\xa0\x27\xa7\xc4\x20\x20\x00\x31\x41\xa3\x46\x83\x20\x34\x22\x9f\xaa\x66\x91\xb4\x9f\xa9\x32\x7a\x08\x48\x40\xfd\x2b\x10\xcc\x41\xf6\x97\x7a\xe7\x17\xcb\xe3\x5a\x67\x09\xde\xe0\x8b\xf8\xbb\x92\x29\xc2\x84\x84\xe2\xcc\x49\xf8"

// zipOf and tarOf take names and contents in turn.
func zipOf(members ...string) string {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for m := range slices.Chunk(members, 2) {
		f, _ := w.CreateHeader(&zip.FileHeader{Name: m[0]})
		_, _ = io.WriteString(f, m[1])
	}
	_ = w.Close()
	return out.String()
}

func tarOf(members ...string) string {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for m := range slices.Chunk(members, 2) {
		_ = w.WriteHeader(&tar.Header{Name: m[0], Size: int64(len(m[1]))})
		_, _ = io.WriteString(w, m[1])
	}
	_ = w.Close()
	return out.String()
}

func zstdOf(text string) string {
	w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1))
	return string(w.EncodeAll([]byte(text), nil))
}

func TestArchivesComposeAndTheirMembersMergeByTime(t *testing.T) {
	rows := lines(6)
	outer, inner := rows[0]+"\n"+rows[1]+"\n"+rows[4]+"\n"+rows[5], rows[2]+"\n"+rows[3]
	want, _, _ := readText(t, strings.Join(rows, "\n"))
	for name, data := range map[string]string{
		"gzip members": zipped(strings.Join(rows[:3], "\n")+"\n") + zipped(strings.Join(rows[3:], "\n")),
		"zip":          zipOf("d/", "", "d/a", outer, "b.gz", zipped(inner), "__MACOSX/b", "x", ".git/c", "x"),
		"tar.gz":       zipped(tarOf("./a", outer, "./._a", "x", "./b.zip", zipOf("b", inner))),
		"tar.zst":      zstdOf(tarOf("a", outer, "b", inner)),
		"large zip":    zipOf("a", outer, ".pad", strings.Repeat("x", 9<<20), "b", inner),
	} {
		path := filepath.Join(t.TempDir(), "logs")
		if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, file := range []string{path, "-"} {
			if got, notes, err := read(t, []string{file}, Options{Stdin: strings.NewReader(data)}); err != nil || len(notes) > 0 || !slices.Equal(got, want) {
				t.Errorf("%s from %s: %d events, notes %q, %v", name, file, len(got), notes, err)
			}
		}
	}
	if got, _, err := readText(t, bzip2Event); len(got) != 1 || err != nil {
		t.Errorf("bzip2: %d events, %v", len(got), err)
	}
}

func TestABadMemberIsNamedAndCostsOnlyItself(t *testing.T) {
	var places []string
	events := 0
	err := Read(t.Context(), []string{"-"}, Options{
		Stdin: strings.NewReader(zipOf("a.xz", "\xfd7zXZ\x00", "in.tar", tarOf("b\x1b", lines(1)[0]+"\n{"))),
		Note:  func(file string, line int, _ ingest.Note) { places = append(places, fmt.Sprint(file, ":", line)) },
	}, func(batch []schemas.Event, _ func()) error { events += len(batch); return nil })
	if events != 1 || !slices.Equal(places, []string{"standard input/in.tar/b\ufffd:2"}) || !strings.Contains(fmt.Sprint(err), "input/a.xz: no readable event: it looks like xz") {
		t.Errorf("%d events, notes at %q, %v", events, places, err)
	}
}

func TestAnArchiveThatCannotBeReadSaysWhy(t *testing.T) {
	deep, encrypted := "{}", []byte(zipOf("a", "x"))
	for range 7 {
		deep = zipped(deep)
	}
	encrypted[bytes.Index(encrypted, []byte("PK\x01\x02"))+8] |= 1
	for data, want := range map[string]string{
		deep: "more than 6 layers", string(encrypted): "password", zipOf("[Content_Types].xml", ""): "export it as CSV", zipOf(): "holds no files",
		"7z\xbc\xaf\x27\x1c": "7z archive; unpack", tarOf("a", strings.Repeat("x", 900))[:1000]: "ends too early",
		zipOf(slices.Repeat([]string{"a", ""}, 100_001)...):             "100,000 members",
		zstdOf(strings.Repeat("\n", 8<<20)):                             "expands to over 2000 times",
		zipped(strings.Repeat(zstdOf(strings.Repeat("x", 8<<20)), 100)): "expands to over 2000 times",
	} {
		if _, _, err := readText(t, data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPlainGzipIsNeverTakenForABomb(t *testing.T) {
	if got := cut(t, strings.Repeat(zipped(strings.Repeat("x", 1<<20)), 80)+zipped("\n{}")); len(got) != 2 {
		t.Errorf("%d records", len(got))
	}
}

func TestALimitCountsAllThatDataExpandsTo(t *testing.T) {
	half := strings.Repeat("x\n", 3000)
	for name, data := range map[string]string{
		"leading marks": zipped(strings.Repeat(mark, 4000) + "{}"),
		"members":       zipOf("a", zipped(half), "b", zipped(zipped(half))),
		"column names":  `{"fields":["` + strings.Repeat("x", 5000) + `"],"rows":[` + strings.Repeat("[1],", 100) + "[1]]}",
	} {
		if err := Records(t.Context(), strings.NewReader(data), 10_000, func(int, []byte, string) error { return nil }); err == nil || !strings.Contains(err.Error(), "limit") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestLinesOfByteOrderMarksTakeNoStack(t *testing.T) {
	defer debug.SetMaxStack(debug.SetMaxStack(1 << 20))
	if got := cut(t, "[{}\n"+strings.Repeat(mark+"\n", 100_000)+"]"); len(got) != 1 {
		t.Errorf("%d records", len(got))
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestReadingStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	blocked := readerFunc(func([]byte) (int, error) { cancel(); <-t.Context().Done(); return 0, io.EOF })
	if err := Read(ctx, []string{"-"}, Options{Stdin: blocked}, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("while blocked: %v", err)
	}
	ctx, cancel = context.WithCancel(t.Context())
	endless := readerFunc(func(p []byte) (int, error) { cancel(); return copy(p, mark), nil })
	if err := Records(ctx, endless, 0, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("while skipping: %v", err)
	}
}

func TestALegacyCodePageIsReadWithOneWarning(t *testing.T) {
	clean := strings.Join(lines(3), "\n")
	for _, text := range []string{clean, "id,type,time,user_agent\na,login.failed,1769352154,zoë\nb,login.failed,1769352154,zoë"} {
		want, _, _ := readText(t, text)
		if got, notes, err := readText(t, strings.ReplaceAll(text, "ë", "\xeb")); err != nil || !slices.Equal(got, want) || len(notes) != 1 || !strings.Contains(notes[0], "Windows-1252") {
			t.Errorf("got %q, notes %q, %v", got, notes, err)
		}
	}
}
