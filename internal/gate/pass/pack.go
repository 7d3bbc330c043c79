package pass

import (
	"slices"
	"strings"
)

// pack moves the text of p into one allocation, and its lists into another.
// The collector marks every cached pass in each cycle, at a cost that follows the number of objects.
func (p *Pass) pack() {
	c := &p.claims
	texts := []*string{&c.Subject, &c.User, &c.Email, &c.Name, &c.Org, &c.Account, &c.Role, &c.Session, &c.Audience}
	texts = append(texts, &p.authnContext)
	lists := []*[]string{&c.Roles, &c.Groups, &c.Policies}

	p.Fields = slices.Clone(p.Fields)
	for i := range p.Fields {
		texts = append(texts, &p.Fields[i].Value)
	}
	p.attributes = slices.Clone(p.attributes)
	for i := range p.attributes {
		texts = append(texts, &p.attributes[i].name)
		lists = append(lists, &p.attributes[i].values)
	}
	items := packLists(lists)
	for i := range items {
		texts = append(texts, &items[i])
	}
	packTexts(texts)
}

// packLists makes each of lists a part of one new slice, which it returns.
func packLists(lists []*[]string) []string {
	var items []string
	for _, list := range lists {
		items = append(items, *list...)
	}
	items = slices.Clone(items) // without the room that append left

	rest := items
	for _, list := range lists {
		if n := len(*list); n > 0 {
			*list = rest[:n:n]
			rest = rest[n:]
		}
	}
	return items
}

// packTexts makes each of texts a part of one new string, which holds equal texts once.
func packTexts(texts []*string) {
	var distinct []string
	starts := map[string]int{}
	size := 0
	for _, text := range texts {
		if _, seen := starts[*text]; !seen {
			starts[*text] = size
			size += len(*text)
			distinct = append(distinct, *text)
		}
	}
	all := strings.Join(distinct, "")
	for _, text := range texts {
		start := starts[*text]
		*text = all[start : start+len(*text)]
	}
}
