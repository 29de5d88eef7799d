package schemas

// DefaultTopicPrefix starts every topic name unless configured otherwise.
const DefaultTopicPrefix = "resetguard."

// The public topics, without their prefix.
const (
	TopicEvents     = "events.v1"
	TopicFindings   = "findings.v1"
	TopicCommands   = "commands.v1"
	TopicAlerts     = "alerts.ocsf.v1"
	TopicDeadLetter = "deadletter.v1"
)

// SignatureHeader names the Kafka header that carries a command's signature:
// an ES256 JWS whose detached payload is the record's value (RFC 7515, appendix F).
const SignatureHeader = "resetguard-signature"

// CanaryMark is the key of a [Canary] on the events topic, and the name of a header on the commands topic.
const CanaryMark = "resetguard-canary"

// MaxRecordBytes is the size past which an input record is refused unread.
const MaxRecordBytes = 1 << 20
