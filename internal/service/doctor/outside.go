package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"strconv"

	gomail "github.com/wneessen/go-mail"
	"golang.org/x/net/idna"

	"github.com/resetguard/resetguard/internal/role/portal/hook"
	"github.com/resetguard/resetguard/internal/role/responder"
)

func (e *exam) connectors(ctx context.Context) []Result {
	if !e.runs("responder") {
		return skipped("this process has no responder")
	}
	probes, err := e.settings.Responder.Probes()
	if err != nil {
		return skipped("their settings are wrong")
	} else if len(probes) == 0 {
		return skipped("there are no connectors or outputs")
	}
	return eachAtOnce(probes, func(p responder.Probe) []Result {
		found := "answers; only a delivery could test its path and secret"
		if p.SignsOn {
			found = "accepts its credentials"
		}
		switch err := p.Try(ctx); {
		case err != nil && p.SignsOn:
			return fault("check its url, ca, secret and measures, and the rights that docs/responder.md lists", "%s: %v", p.Name, err)
		case err != nil:
			return fault("check its url and ca, and the network from this host", "%s: %v", p.Name, err)
		case p.Dry:
			return warning("make it live once its dry runs look right", "%s enforces nothing, since it is not live. It %s", p.Name, found)
		}
		return ok("%s %s", p.Name, found)
	})
}

// mail connects and logs in as the portal does, and then quits.
func (e *exam) mail(ctx context.Context) []Result {
	if !e.runs("portal") {
		return skipped("this process has no portal")
	} else if !e.settings.Portal.Enabled() || e.settings.Portal.Check() != nil { // which refuses a password in the clear
		return skipped("the portal's settings are wrong")
	}
	if err := e.logInToMail(ctx); err != nil {
		return fault("check smtp-address, smtp-security, smtp-ca, smtp-user and smtp-password; reset mail waits in the queue meanwhile", "%s: %v", e.settings.Portal.Mail.Address, err)
	} else if e.settings.Portal.Mail.User == "" {
		return ok("%s answers, and no login is set", e.settings.Portal.Mail.Address)
	}
	return ok("%s accepts the login", e.settings.Portal.Mail.Address)
}

func (e *exam) logInToMail(ctx context.Context) error {
	s := e.settings.Portal.Mail
	host, digits, err1 := net.SplitHostPort(s.Address)
	port, err2 := strconv.Atoi(digits)
	trust, err3 := hook.Trust("smtp-ca", s.CA)
	site, err4 := url.Parse(e.settings.Portal.URL)
	if err := cmp.Or(err1, err2, err3, err4); err != nil {
		return err
	}
	hello, err := idna.ToASCII(site.Hostname())
	if err != nil {
		return err
	}
	trust.ServerName = host
	dial := func(_ context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		if s.Security == "tls" {
			return tls.Client(conn, trust), nil
		}
		return conn, nil
	}
	options := []gomail.Option{
		gomail.WithPort(port), gomail.WithTLSConfig(trust), gomail.WithHELO(hello), gomail.WithDialContextFunc(dial),
		map[string]gomail.Option{"starttls": gomail.WithTLSPolicy(gomail.TLSMandatory), "tls": gomail.WithSSL(), "none": gomail.WithTLSPolicy(gomail.NoTLS)}[s.Security],
	}
	if s.User != "" {
		mechanisms := gomail.WithOpportunisticSMTPAuth(gomail.SMTPAuthSCRAMSHA256, gomail.SMTPAuthPlain, gomail.SMTPAuthLogin)
		options = append(options, mechanisms, gomail.WithUsername(s.User), gomail.WithPassword(s.Password))
	}
	client, err := gomail.NewClient(host, options...)
	if err != nil {
		return err
	}
	if err := client.DialWithContext(ctx); err != nil {
		return err
	}
	_ = client.Close() // the login has been accepted
	return nil
}
