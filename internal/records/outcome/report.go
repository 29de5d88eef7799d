package outcome

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/internal/infra/keys"
	"github.com/resetguard/resetguard/internal/records/activity"
	"github.com/resetguard/resetguard/schemas"
)

const (
	mediaType = "resetguard-outcome+json"
	// perRecord results fit one record, whatever JSON has to escape.
	perRecord = 100
	// These start a record's id, so that a reader can pass over the rest of the topic unread.
	resultsPrefix, presencePrefix = "outcome-", "carrier-"
)

// Report is what a carrier signs. One without results announces that it is there.
type Report struct {
	Role keys.Purpose `json:"role"`
	// Carrier is a gate, a portal or a connector.
	Carrier string   `json:"carrier,omitempty"`
	Results []Result `json:"results,omitempty"`
	// Connectors, in a responder's announcement, are all that it has, with the types that each carries.
	Connectors map[string][]schemas.CommandType `json:"connectors,omitempty"`
	Time       time.Time                        `json:"time"`
}

// Records signs the report, as records of the activity topic.
func (r Report) Records(ctx context.Context, cluster *kafka.Cluster, ring *keys.Ring) (records []*kgo.Record, err error) {
	signer, err := ring.Signer(r.Role)
	if err != nil {
		return nil, err
	}
	for rest := r.Results; records == nil || len(rest) > 0; rest = rest[len(r.Results):] {
		r.Results = slices.Clone(rest[:min(len(rest), perRecord)])
		record, err := r.record(ctx, cluster, signer)
		if err != nil {
			return nil, err
		}
		records = append(records, record)
	}
	return records, nil
}

func (r Report) record(ctx context.Context, cluster *kafka.Cluster, signer keys.Signer) (*kgo.Record, error) {
	prefix, action := presencePrefix, "announce"
	for i := range r.Results {
		result := &r.Results[i]
		result.Command, result.Account = short(result.Command), short(result.Account)
		result.Reason = textfile.Printable(fmt.Sprintf("%.300s", result.Reason))
		prefix, action = resultsPrefix, "report"
	}
	body, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	record, err := (&activity.Activity{
		ID: fmt.Sprintf("%s%.16x", prefix, sha256.Sum256(body)), Kind: activity.Outcome, Time: r.Time,
		Actor: strings.TrimSpace(string(r.Role) + " " + r.Carrier), Action: action, Detail: map[string]any{"report": json.RawMessage(body)},
	}).Record(cluster)
	if err != nil {
		return nil, err
	}
	jws, err := signer.SignJWS(ctx, mediaType, record.Value)
	if err != nil {
		return nil, err
	}
	detached := jws[:strings.IndexByte(jws, '.')+1] + jws[strings.LastIndexByte(jws, '.'):]
	record.Headers = []kgo.RecordHeader{{Key: schemas.SignatureHeader, Value: []byte(detached)}}
	return record, nil
}

// Parse returns the report in an activity's JSON, and checks no signature.
func Parse(value []byte) (*Report, error) {
	var a struct{ Detail struct{ Report Report } }
	if err := json.Unmarshal(value, &a); err != nil || !slices.Contains(keys.Carriers(), a.Detail.Report.Role) {
		return nil, errors.New("not a carrier's report")
	}
	return &a.Detail.Report, nil
}

// Read returns the report in a record, if it was signed by a key of the role that it names, and that is not revoked.
func Read(ring *keys.Ring, record *kgo.Record) (r *Report, keyID string, err error) {
	if r, err = Parse(record.Value); err != nil {
		return nil, "", err
	}
	var detached string
	for _, h := range record.Headers {
		if h.Key == schemas.SignatureHeader {
			detached = string(h.Value)
		}
	}
	header, signature, _ := strings.Cut(detached, "..")
	if _, keyID, err = ring.VerifyJWS(r.Role, header+"."+base64.RawURLEncoding.EncodeToString(record.Value)+"."+signature); err != nil {
		return nil, "", fmt.Errorf("report signature: %w", err)
	}
	return r, keyID, nil
}
