package textfile

import "bytes"

// Foreign names the format of data that starts like a well-known file that is
// not text, and is "" otherwise.
func Foreign(head []byte) string {
	for _, known := range [...]struct{ magic, name string }{
		{"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or export it as CSV"},
		{"\xd0\xcf\x11\xe0", "an old or encrypted Office document; export it as CSV"},
		{"\x1f\x8b", "gzip data"},
		{"\x28\xb5\x2f\xfd", "zstd data; unpack it first"},
		{"BZh9", "bzip2 data; unpack it first"},
		{"\xfd7zXZ", "xz data; unpack it first"},
		{"7z\xbc\xaf\x27\x1c", "a 7z archive; unpack it first"},
		{"Rar!\x1a\x07", "a RAR archive; unpack it first"},
		{"\x04\x22\x4d\x18", "LZ4 data; unpack it first"},
		{"\xff\x06\x00\x00sNaPpY", "Snappy data; unpack it first"},
		{"\x1f\x9d", "data from the compress program; unpack it first"},
		{"-----BEGIN PGP MESSAGE", "encrypted data; decrypt it first"},
		{"age-encryption.org/", "encrypted data; decrypt it first"},
		{"SQLite format 3\x00", "an SQLite database; export the table as CSV"},
		{"ElfFile\x00", "a Windows event log; export it as CSV"},
		{"LPKSHHRH", "a systemd journal; export it with journalctl -o json"},
		{"PAR1", "a Parquet file; export it as JSON lines"},
		{"Obj\x01", "an Avro file; export it as JSON lines"},
		{"%PDF", "a PDF document"},
		{"\x89PNG", "an image"},
		{"\xff\xd8\xff", "an image"},
		{"\x7fELF", "a program"},
	} {
		if bytes.HasPrefix(head, []byte(known.magic)) {
			return known.name
		}
	}
	if len(head) > 262 && string(head[257:262]) == "ustar" {
		return "a tar archive; unpack it and name the folder"
	}
	return ""
}
