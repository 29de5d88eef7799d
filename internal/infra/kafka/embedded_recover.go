package kafka

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// This file knows how kfake lays out its directory. A partition is segments of
// Kafka's own batches (N.dat), each with an index of one entry a batch (N.idx).
const (
	kfakeVersion   = 1
	indexEntrySize = 15

	transactionalBatch = 0x10
	controlBatch       = 0x20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// endTransactions ends the transactions that a crash left open, as Kafka's
// coordinator would, before kfake loads dir.
//
// kfake calls them aborted but writes no marker. Readers then take the same
// producer's next transaction for aborted too, and after another crash the
// first counts as committed. And a commit that had reached only some of its
// partitions would stay half done.
func endTransactions(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, "session_state.json")); err == nil {
		return nil // an orderly stop saved them, and they go on
	}
	folders, err := os.ReadDir(filepath.Join(dir, "partitions"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	logs := make([]*partitionLog, len(folders))
	for i, folder := range folders {
		if logs[i], err = scanPartition(filepath.Join(dir, "partitions", folder.Name())); err != nil {
			return err
		}
	}
	producersPath := filepath.Join(dir, "pids.log")
	producers, intact, err := readProducers(producersPath)
	if err != nil {
		return err
	}
	ended := map[int64]producer{}
	for _, log := range logs {
		for id, first := range log.open {
			// A commit writes its markers and then notes that it has, with nothing in between.
			p := producers[id]
			commit := p.Type == "init" && p.Epoch == first.ProducerEpoch && first.FirstSequence == 0 &&
				slices.ContainsFunc(logs, func(other *partitionLog) bool { return other.endsInCommit(id, p.Epoch) })
			log.verdicts = append(log.verdicts, verdict{id, first.ProducerEpoch, commit})
			if p.TxID != "" { // the new epoch fences a producer that has outlived the broker
				p.Type, p.Epoch, p.Commit = "init", p.Epoch+1, commit
				ended[id] = p
			}
		}
	}
	for _, log := range logs {
		if err := log.writeMarkers(); err != nil {
			return err
		}
	}
	var entries []byte
	for p := range maps.Values(ended) {
		entries = p.append(entries)
	}
	return replaceTail(producersPath, intact, entries)
}

// partitionLog is what matters of one partition's files.
type partitionLog struct {
	// segment is the last one's path, without its extension, and size how much of it is whole batches.
	segment string
	size    int
	batches int
	last    kmsg.RecordBatch
	// open has the first batch of each producer's transaction that no marker has ended.
	open     map[int64]kmsg.RecordBatch
	verdicts []verdict
}

type verdict struct {
	producer int64
	epoch    int16
	commit   bool
}

func scanPartition(dir string) (*partitionLog, error) {
	log := &partitionLog{open: map[int64]kmsg.RecordBatch{}}
	files, err := os.ReadDir(dir)
	if err != nil {
		return log, nil //nolint:nilerr // kfake reports it, if it is a partition at all
	}
	slices.SortStableFunc(files, func(a, b fs.DirEntry) int { return cmp.Compare(len(a.Name()), len(b.Name())) }) // by number
	for _, file := range files {
		name, ok := strings.CutSuffix(filepath.Join(dir, file.Name()), ".dat")
		if !ok {
			continue
		}
		log.segment, log.size, log.batches = name, 0, 0
		if err := log.scanSegment(); err != nil {
			return nil, err
		}
	}
	return log, nil
}

// scanSegment also completes the index, which is written after the batch.
func (l *partitionLog) scanSegment() error {
	data, err := os.ReadFile(l.segment + ".dat")
	if err != nil {
		return err
	}
	indexed := 0
	if info, err := os.Stat(l.segment + ".idx"); err == nil {
		indexed = int(info.Size() / indexEntrySize)
	}
	var missing []byte
	for {
		var b kmsg.RecordBatch
		rest := data[l.size:]
		if b.ReadFrom(rest) != nil || b.Length < 9 || int(b.Length) > len(rest)-12 || uint32(b.CRC) != crc32.Checksum(rest[21:12+b.Length], castagnoli) {
			break
		}
		if l.size, l.batches, l.last = l.size+12+int(b.Length), l.batches+1, b; l.batches > indexed {
			missing = appendIndexEntry(missing, &b)
		}
		b.Records = nil
		if _, begun := l.open[b.ProducerID]; b.Attributes&controlBatch != 0 {
			delete(l.open, b.ProducerID)
		} else if b.Attributes&transactionalBatch != 0 && !begun {
			l.open[b.ProducerID] = b
		}
	}
	l.last.Records = slices.Clone(l.last.Records) // lets go of the segment
	return replaceTail(l.segment+".idx", indexed*indexEntrySize, missing)
}

func (l *partitionLog) endsInCommit(producer int64, epoch int16) bool {
	var record kmsg.Record
	var key kmsg.ControlRecordKey
	return l.last.Attributes&controlBatch != 0 && l.last.ProducerID == producer && l.last.ProducerEpoch == epoch &&
		record.ReadFrom(l.last.Records) == nil && key.ReadFrom(record.Key) == nil && key.Type == kmsg.ControlRecordKeyTypeCommit
}

func (l *partitionLog) writeMarkers() error {
	var batches, index []byte
	for i, v := range l.verdicts {
		key := kmsg.ControlRecordKey{Type: kmsg.ControlRecordKeyTypeAbort}
		if v.commit {
			key.Type = kmsg.ControlRecordKeyTypeCommit
		}
		record := kmsg.Record{Key: key.AppendTo(nil), Value: new(kmsg.EndTxnMarker).AppendTo(nil)}
		record.Length = int32(len(record.AppendTo(nil)) - 1)
		now := time.Now().UnixMilli()
		b := kmsg.RecordBatch{
			FirstOffset: l.last.FirstOffset + int64(l.last.LastOffsetDelta) + 1 + int64(i), PartitionLeaderEpoch: l.last.PartitionLeaderEpoch,
			Magic: 2, Attributes: transactionalBatch | controlBatch, FirstTimestamp: now, MaxTimestamp: now,
			ProducerID: v.producer, ProducerEpoch: v.epoch, FirstSequence: -1, NumRecords: 1, Records: record.AppendTo(nil),
		}
		raw := b.AppendTo(nil)
		b.Length, b.CRC = int32(len(raw)-12), int32(crc32.Checksum(raw[21:], castagnoli))
		batches, index = b.AppendTo(batches), appendIndexEntry(index, &b)
	}
	if err := replaceTail(l.segment+".dat", l.size, batches); err != nil {
		return err
	}
	return replaceTail(l.segment+".idx", l.batches*indexEntrySize, index)
}

func appendIndexEntry(index []byte, b *kmsg.RecordBatch) []byte {
	entry := [indexEntrySize]byte{kfakeVersion}
	binary.LittleEndian.PutUint32(entry[2:], uint32(b.PartitionLeaderEpoch))
	if b.Attributes&(transactionalBatch|controlBatch) == transactionalBatch {
		entry[14] = 1
	}
	entry[1] = byte(crc32.Checksum(entry[2:], castagnoli))
	return append(index, entry[:]...)
}

// producer is an entry of pids.log, where each follows its length, checksum and version.
type producer struct {
	Type    string `json:"type"`
	ID      int64  `json:"pid"`
	Epoch   int16  `json:"epoch"`
	TxID    string `json:"txid"`
	Timeout int32  `json:"timeout"`
	Commit  bool   `json:"commit"`
}

// readProducers returns each producer's last state, and how much of the file is whole entries.
func readProducers(path string) (producers map[int64]producer, intact int, err error) {
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, 0, err
	}
	producers = map[int64]producer{}
	for len(data) >= 10 {
		end := 8 + int(binary.LittleEndian.Uint32(data))
		if end < 10 || end > len(data) || crc32.Checksum(data[8:end], castagnoli) != binary.LittleEndian.Uint32(data[4:]) {
			break
		}
		var p producer
		if json.Unmarshal(data[10:end], &p) == nil {
			p.TxID, p.Timeout = cmp.Or(p.TxID, producers[p.ID].TxID), cmp.Or(p.Timeout, producers[p.ID].Timeout)
			producers[p.ID] = p
		}
		data, intact = data[end:], intact+end
	}
	return producers, intact, nil
}

func (p producer) append(entries []byte) []byte {
	text, _ := json.Marshal(p) // plain values always encode
	body := append([]byte{kfakeVersion, 0}, text...)
	entries = binary.LittleEndian.AppendUint32(entries, uint32(len(body)))
	return append(binary.LittleEndian.AppendUint32(entries, crc32.Checksum(body, castagnoli)), body...)
}

// replaceTail durably puts tail, if there is one, in place of all that a file holds past keep.
func replaceTail(path string, keep int, tail []byte) error {
	if len(tail) == 0 {
		return nil
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if err = f.Truncate(int64(keep)); err == nil {
		_, err = f.WriteAt(tail, int64(keep))
	}
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return fmt.Errorf("mend %s: %w", path, err)
	}
	return nil
}
