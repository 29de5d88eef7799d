package alert

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"math"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/resetguard/resetguard/internal/operations/incident"
	"github.com/resetguard/resetguard/schemas"
)

// The activities of a Detection Finding.
const (
	Create = 1
	Update = 2
	Close  = 3
)

// The status codes, which say why a step was published.
const (
	Opened        = "opened"
	Continuing    = "continuing"
	Escalated     = "escalated"
	Reopened      = "reopened"
	Quiet         = "quiet"
	Cleared       = "cleared"
	Ended         = "ended"
	FalsePositive = "false_positive"
	Displaced     = "displaced"
	CaseClosed    = "case_closed"
)

// These keep an alert within one Kafka record, whatever JSON has to escape.
const (
	maxListed       = 100
	maxEvidence     = 30
	maxTerms        = 10
	maxValueBytes   = 256
	maxTermBytes    = 512
	maxSummaryBytes = 2000
)

// Alert is an OCSF 1.8 Detection Finding. Times are epoch milliseconds.
type Alert struct {
	ActivityID   int    `json:"activity_id"`
	ActivityName string `json:"activity_name"`
	CategoryUID  int    `json:"category_uid"`
	ClassUID     int    `json:"class_uid"`
	ClassName    string `json:"class_name"`
	TypeUID      int    `json:"type_uid"`
	Time         int64  `json:"time"`
	SeverityID   int    `json:"severity_id"`
	Severity     string `json:"severity"`
	StatusID     int    `json:"status_id"`
	Status       string `json:"status"`
	StatusCode   string `json:"status_code"`
	VerdictID    int    `json:"verdict_id,omitempty"`
	Verdict      string `json:"verdict,omitempty"`
	Confidence   *int   `json:"confidence_score,omitempty"`
	IsAlert      bool   `json:"is_alert"`
	Message      string `json:"message"`
	Comment      string `json:"comment,omitempty"`

	Metadata struct {
		Version  string   `json:"version"`
		Profiles []string `json:"profiles"`
		Product  struct {
			Name string `json:"name"`
		} `json:"product"`
		UID      string `json:"uid"`
		Sequence int    `json:"sequence"`
	} `json:"metadata"`
	FindingInfo struct {
		UID       string   `json:"uid"`
		Title     string   `json:"title"`
		Desc      string   `json:"desc"`
		Types     []string `json:"types"`
		Created   int64    `json:"created_time"`
		FirstSeen int64    `json:"first_seen_time"`
		LastSeen  int64    `json:"last_seen_time"`
		SrcURL    string   `json:"src_url,omitempty"`
	} `json:"finding_info"`
	Evidences   []evidence   `json:"evidences,omitempty"`
	Observables []observable `json:"observables,omitempty"`
	Unmapped    struct {
		Action schemas.Action `json:"action"`
		Size   int            `json:"size"`
		Shadow bool           `json:"shadow"`
		Cohort schemas.Cohort `json:"cohort,omitempty"`
		KeyID  string         `json:"key_id,omitempty"`

		Terms       []schemas.Term `json:"terms,omitempty"`
		AttackShare float64        `json:"attack_share,omitempty"`
	} `json:"unmapped"`
}

type evidence struct {
	Data schemas.Evidence `json:"data"`
}

type observable struct {
	TypeID int    `json:"type_id"`
	Type   string `json:"type"`
	Value  string `json:"value"`
}

// Rank is a severity's severity_id, or 0 if it is unknown.
func Rank(s schemas.Severity) int {
	return map[schemas.Severity]int{schemas.SeverityLow: 2, schemas.SeverityMedium: 3, schemas.SeverityHigh: 4, schemas.SeverityCritical: 5}[s]
}

var titles = map[schemas.FindingType]string{
	schemas.FindingCampaign:    "Password-reset campaign",
	schemas.FindingSpike:       "Spike in password resets",
	schemas.FindingKeyAnomaly:  "Anomaly in a reset-token key",
	schemas.FindingAccountRisk: "Account at risk",
	schemas.FindingInputHealth: "Fault in the events that resetguard receives",
	commandFailure:             "Containment is not being carried out",
}

func describe(in *incident.Incident, s State, activity int, code, comment, publicURL string) *Alert {
	a := &Alert{
		ActivityID: activity, ActivityName: [...]string{Create: "Create", Update: "Update", Close: "Close"}[activity],
		CategoryUID: 2, ClassUID: 2004, ClassName: "Detection Finding", TypeUID: 2004*100 + activity, Time: s.Told.UnixMilli(),
		SeverityID: Rank(in.Severity), Severity: [...]string{"Unknown", 2: "Low", "Medium", "High", "Critical"}[Rank(in.Severity)],
		StatusCode: code, IsAlert: activity != Close, Comment: comment,
	}
	a.StatusID = [...]int{Create: 1, Update: 2, Close: 4}[activity]
	a.Status = [...]string{Create: "New", Update: "In Progress", Close: "Resolved"}[activity]
	switch code {
	case FalsePositive:
		a.VerdictID, a.Verdict = 1, "False Positive"
	case Cleared:
		a.VerdictID, a.Verdict = 5, "Benign"
	}
	if len(in.Terms) > 0 {
		a.Confidence = new(int(math.Round(100 * min(max(in.Confidence, 0), 1))))
	}
	sum := sha256.Sum256(fmt.Append(nil, in.ID, " ", s.Sequence, s.Offset, s.Created.UnixMilli()))
	m := &a.Metadata
	m.Version, m.Profiles, m.Product.Name = "1.8.0", []string{"incident"}, "resetguard"
	m.UID, m.Sequence = fmt.Sprintf("alert-%x", sum[:16]), s.Sequence

	f := &a.FindingInfo
	f.UID, f.Title, f.Types = in.ID, cmp.Or(titles[in.Type], "Finding"), []string{string(in.Type)}
	f.Desc = cmp.Or(in.Summary, f.Title)
	f.Created = s.Created.UnixMilli()
	f.FirstSeen, f.LastSeen = cmp.Or(in.Since, in.Opened, s.Created).UnixMilli(), cmp.Or(in.Time, s.Heard).UnixMilli()
	if a.Message = f.Desc; in.Type != commandFailure {
		a.link(publicURL, "findings", in.ID)
	}
	u := &a.Unmapped
	u.Action, u.Size, u.Shadow, u.Cohort, u.KeyID = in.Action, in.Size, in.Shadow, in.Cohort, in.KeyID
	if u.Terms, u.AttackShare = in.Terms, in.AttackShare; !in.Stands() {
		u.Action = schemas.ActionObserve // nothing downstream should act on its observables any more
	}

	for _, e := range in.Evidence {
		a.Evidences = append(a.Evidences, evidence{e})
	}
	for _, source := range in.Sources {
		a.Observables = append(a.Observables, observe(source))
	}
	for _, account := range in.Accounts {
		a.Observables = append(a.Observables, observable{31, "User Object: uid", account})
	}
	return a
}

func (a *Alert) link(publicURL, pages, id string) {
	if publicURL != "" && len(id) <= maxValueBytes {
		a.FindingInfo.SrcURL = strings.TrimRight(publicURL, "/") + "/console/" + pages + "/" + url.PathEscape(id)
	}
}

func observe(source schemas.Attribute) observable {
	switch source.Kind {
	case schemas.KindAddress, schemas.KindSubnet:
		if _, err := netip.ParseAddr(source.Value); err == nil {
			return observable{2, "IP Address", source.Value}
		} else if network, err := netip.ParsePrefix(source.Value); err == nil && network.IsSingleIP() {
			return observable{2, "IP Address", network.Addr().String()}
		}
		return observable{12, "Subnet", source.Value}
	case schemas.KindDomain:
		return observable{1, "Hostname", source.Value}
	case schemas.KindAgent:
		return observable{16, "HTTP User-Agent", source.Value}
	case schemas.KindDevice:
		return observable{47, "Device Object: uid", source.Value}
	}
	return observable{99, source.Kind, source.Value}
}

// bounded returns what an alert has room for of a finding.
func bounded(f schemas.Finding) *schemas.Finding {
	short := func(a *schemas.Attribute) { a.Kind, a.Value = clip(a.Kind, 64), clip(a.Value, maxValueBytes) }
	f.JTIs, f.Edges, f.Summary = nil, nil, clip(f.Summary, maxSummaryBytes)
	f.Type, f.Severity = clip(f.Type, 64), clip(f.Severity, 64)
	f.Cohort, f.KeyID = clip(f.Cohort, maxValueBytes), clip(f.KeyID, maxValueBytes)
	f.Accounts, f.Sources, f.Evidence = first(f.Accounts, maxListed), first(f.Sources, maxListed), first(f.Evidence, maxEvidence)
	f.Terms = first(f.Terms, maxTerms)
	for i := range f.Terms {
		f.Terms[i].Name, f.Terms[i].Says = clip(f.Terms[i].Name, 64), clip(f.Terms[i].Says, maxTermBytes)
	}
	for i := range f.Accounts {
		f.Accounts[i] = clip(f.Accounts[i], maxValueBytes)
	}
	for i := range f.Sources {
		short(&f.Sources[i])
	}
	for i := range f.Evidence {
		short(&f.Evidence[i].Attribute)
		f.Evidence[i].Window = clip(f.Evidence[i].Window, 64)
	}
	return &f
}

func first[T any](items []T, n int) []T { return slices.Clone(items[:min(n, len(items))]) }

// clip shortens text to at most n bytes, and shows that it has.
func clip[T ~string](text T, n int) T {
	if len(text) <= n {
		return text
	}
	return T(strings.ToValidUTF8(string(text[:n-len("…")]), "") + "…")
}
