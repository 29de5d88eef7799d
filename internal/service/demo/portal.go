package demo

import (
	"time"

	"github.com/resetguard/resetguard/examples/platform"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/service/demo/site"
)

// addPortal starts the example site, and sets a portal up for it.
func addPortal(options *service.Settings) (*site.Site, error) {
	example, err := site.Start(nil)
	if err != nil {
		return nil, err
	}
	options.Portal = example.Settings()
	// One person at one address is every visitor, and should get to see a step-up.
	options.Portal.StepUpTier, options.Gate.Allowlist = "low", []string{"127.0.0.1"}
	return example, nil
}

// openExample gives the site its users, the story's among them, so that the portal can tell a victim.
func (s *story) openExample(example *site.Site) error {
	if err := example.Connect(s.service.URL(), s.service.Auth.APIKey(), time.Now); err != nil {
		return err
	}
	example.Platform.Put(platform.User{ID: "plain", Email: "plain@example.com"})
	example.Platform.Put(platform.User{ID: "phone", Email: "phone@example.com", Phone: "+15555550142"})
	for n := range accounts {
		example.Platform.Put(platform.User{ID: owner(n).Account, Email: owner(n).Email})
	}
	return nil
}
