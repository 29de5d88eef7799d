package console

import (
	"net/http"
	"slices"
	"time"

	"github.com/resetguard/resetguard/internal/operations/operator"
	"github.com/resetguard/resetguard/internal/recovery/containment"
)

// standing lists orders, levels first and then the latest, without the renewals.
func standing(all []*containment.Order) (orders []*containment.Order) {
	seen := map[string]bool{}
	for _, o := range slices.Backward(all) {
		if identity := operator.Identity(&o.Command); !seen[identity] {
			seen[identity], orders = true, append(orders, o)
		}
	}
	slices.SortStableFunc(orders, func(a, b *containment.Order) int { return b.Level.Rank() - a.Level.Rank() })
	return orders
}

func (c *Console) containment(v visit) {
	orders := standing(c.situation.InForce(time.Now()))
	c.render(v, http.StatusOK, "containment", "Containment", map[string]any{"Orders": top(orders), "Total": len(orders), "Shadow": top(standing(c.situation.InShadow(time.Now())))})
}
