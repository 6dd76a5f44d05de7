package manifests

import (
	"fmt"
	"net/netip"
	"reflect"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// ipType, ipaddress() and in_cidr() have the names that they have in OpenFGA,
// so that a condition reads the same in both.
var ipType = cel.ObjectType("IPAddress")

type celIP netip.Addr

func (ip celIP) Type() ref.Type { return ipType }
func (ip celIP) Value() any     { return ip }

func (ip celIP) Equal(other ref.Val) ref.Val {
	o, ok := other.(celIP)
	return types.Bool(ok && o == ip)
}

func (ip celIP) ConvertToNative(to reflect.Type) (any, error) {
	return nil, fmt.Errorf("an IP address cannot become %s", to)
}

func (ip celIP) ConvertToType(to ref.Type) ref.Val {
	if to == types.TypeType {
		return ipType
	}
	return types.NewErr("an IP address cannot become %s", to.TypeName())
}

func ipFunctions() []cel.EnvOption {
	return []cel.EnvOption{
		cel.Function("ipaddress", cel.Overload("string_to_ipaddress", []*cel.Type{cel.StringType}, ipType, cel.UnaryBinding(parseIP))),
		cel.Function("in_cidr", cel.MemberOverload("ipaddr_in_cidr", []*cel.Type{ipType, cel.StringType}, cel.BoolType, cel.BinaryBinding(inCIDR))),
	}
}

func parseIP(text ref.Val) ref.Val {
	v, err := TypeIPAddress.Convert(text.Value())
	if err != nil {
		return types.NewErr("the argument of ipaddress() %v", err)
	}
	return celValue(v)
}

func inCIDR(ip, cidr ref.Val) ref.Val {
	const mappedBits = 96
	addr, isIP := ip.(celIP)
	text, _ := cidr.(types.String)
	prefix, err := netip.ParsePrefix(string(text))
	if err != nil || !isIP {
		return types.NewErr("in_cidr() needs an IP address and a range such as 10.0.0.0/8")
	}
	if prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	return types.Bool(prefix.Contains(netip.Addr(addr)))
}
