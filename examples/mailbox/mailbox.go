// Package mailbox is a local SMTP server that delivers nothing, and a page that
// shows what it took. It is for trials and tests: anyone who reaches it reads everything.
package mailbox

import (
	"crypto/tls"
	_ "embed" // for the page
	"html/template"
	"io"
	"log"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/http"
	"net/mail"
	"slices"
	"strings"
	"sync"

	"github.com/emersion/go-smtp"
)

const kept = 5000

// Message is a mail, or a code for a phone.
type Message struct {
	To, Subject, Text string
	// Raw is a mail as it came.
	Raw string
}

// Mailbox keeps the latest messages. Its zero value is ready to use.
type Mailbox struct {
	mu       sync.Mutex
	messages []Message
}

// Listen takes mail on an address until stop is called. With TLS settings it insists on STARTTLS.
func (m *Mailbox) Listen(address string, secure *tls.Config) (bound string, stop func(), err error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return "", nil, err
	}
	server := smtp.NewServer(smtp.BackendFunc(func(c *smtp.Conn) (smtp.Session, error) {
		return &session{box: m, conn: c, needsTLS: secure != nil}, nil
	}))
	server.Domain, server.TLSConfig, server.MaxMessageBytes, server.ErrorLog = "localhost", secure, 64<<10, log.New(io.Discard, "", 0)
	go func() { _ = server.Serve(listener) }()
	return listener.Addr().String(), func() { _, _ = listener.Close(), server.Close() }, nil
}

// Phone takes what would go to a phone.
func (m *Mailbox) Phone(channel, to, text string) {
	m.add(Message{To: to, Subject: channel, Text: text})
}

func (m *Mailbox) add(message Message) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.messages = append(m.messages[max(len(m.messages)+1-kept, 0):], message)
}

// Messages lists the messages, oldest first.
func (m *Mailbox) Messages() []Message {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.messages)
}

//go:embed page.html
var pageText string

var page = template.Must(template.New("").Funcs(template.FuncMap{
	"lines":  func(text string) []string { return strings.Split(text, "\n") },
	"isLink": func(line string) bool { return strings.HasPrefix(line, "http") },
}).Parse(pageText))

// ServeHTTP shows the messages, newest first.
func (m *Mailbox) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	messages := m.Messages()
	slices.Reverse(messages)
	w.Header().Set("Cache-Control", "no-store")
	_ = page.Execute(w, messages)
}

type session struct {
	box      *Mailbox
	conn     *smtp.Conn
	needsTLS bool
	to       string
}

func (s *session) Reset()        { s.to = "" }
func (s *session) Logout() error { return nil }

func (s *session) Mail(string, *smtp.MailOptions) error {
	if _, secure := s.conn.TLSConnectionState(); s.needsTLS && !secure {
		return &smtp.SMTPError{Code: 530, Message: "STARTTLS first"}
	}
	return nil
}

func (s *session) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.to = to
	return nil
}

func (s *session) Data(r io.Reader) error {
	raw, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	parsed, err := mail.ReadMessage(strings.NewReader(string(raw)))
	if err != nil {
		return err
	}
	if strings.EqualFold(parsed.Header.Get("Content-Transfer-Encoding"), "quoted-printable") {
		parsed.Body = quotedprintable.NewReader(parsed.Body)
	}
	text, err := io.ReadAll(parsed.Body)
	if err != nil {
		return err
	}
	subject, err := new(mime.WordDecoder).DecodeHeader(parsed.Header.Get("Subject"))
	if err == nil {
		s.box.add(Message{s.to, subject, strings.ReplaceAll(string(text), "\r\n", "\n"), string(raw)})
	}
	return err
}
