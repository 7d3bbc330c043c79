package token

import (
	"reflect"
	"strings"
	"testing"
)

func TestEveryClaimOfOursIsReserved(t *testing.T) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Claims]()) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if !field.Anonymous && !IsReserved(strings.ToUpper(name)) {
			t.Errorf("an operator's claim could replace %s", field.Name)
		}
	}
	if IsReserved("cost_centre") {
		t.Error("cost_centre is reserved")
	}
}
