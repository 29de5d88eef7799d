// Package textfile reads files as people save them: compressed or not, in UTF-8
// or UTF-16, with or without a byte-order mark.
package textfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxMarks is how many byte-order marks are dropped, since each tool may add its own. Any more count as text.
const maxMarks = 8

// Decode returns r as UTF-8 text without a byte-order mark.
func Decode(r io.Reader) (*bufio.Reader, error) {
	const buffer = 64 << 10
	text := bufio.NewReaderSize(r, buffer)
	head, err := peek(text)
	if bytes.HasPrefix(head, []byte{0x1f, 0x8b}) {
		var unzipped io.Reader
		if unzipped, err = gzip.NewReader(text); err != nil {
			return nil, fmt.Errorf("damaged gzip data: %w", err)
		}
		text = bufio.NewReaderSize(unzipped, buffer)
		head, err = peek(text)
	}
	if err != nil {
		return nil, err
	}
	if wide := wideEncoding(head); wide != nil {
		text = bufio.NewReaderSize(wide.NewDecoder().Reader(text), buffer)
	}
	for range maxMarks {
		if head, _ = peek(text); bytes.HasPrefix(head, []byte("\ufeff")) {
			_, _ = text.Discard(len("\ufeff")) // the bytes were just peeked
		}
	}
	return text, nil
}

// FromWindows1252 returns text with each byte that is not UTF-8 read in that code page.
func FromWindows1252(text []byte) []byte {
	mended := make([]byte, 0, len(text)+16)
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r == utf8.RuneError && size == 1 {
			// As on Windows, the five bytes that it leaves out keep their number, and so stay distinct.
			if r = charmap.Windows1252.DecodeByte(text[0]); r == utf8.RuneError {
				r = rune(text[0])
			}
		}
		mended, text = utf8.AppendRune(mended, r), text[size:]
	}
	return mended
}

func peek(r *bufio.Reader) ([]byte, error) {
	head, err := r.Peek(4)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

// wideEncoding recognises UTF-16 and UTF-32 by their mark, or by the zero bytes
// around the ASCII that our formats begin with.
func wideEncoding(head []byte) encoding.Encoding {
	if len(head) < 4 {
		return nil
	}
	switch {
	case string(head) == "\xff\xfe\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case string(head) == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case string(head[:2]) == "\xff\xfe", head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case string(head[:2]) == "\xfe\xff", head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// Read returns a whole file as UTF-8 with LF line ends. It refuses text longer
// than limit bytes.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := readAll(f, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

func readAll(r io.Reader, limit int) ([]byte, error) {
	decoded, err := Decode(r)
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(decoded, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(text) > limit {
		return nil, fmt.Errorf("longer than the limit of %d KiB", limit>>10)
	}
	text = bytes.TrimSuffix(text, []byte{0x1a}) // the end-of-file mark of DOS tools
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n")), nil
}
