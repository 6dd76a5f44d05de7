@id("staff-read-the-handbook")
permit (principal in Team::"staff", action == Action::"read", resource in Space::"handbook");

@id("authors-edit-from-the-office")
permit (principal, action == Action::"edit", resource)
when { resource.author == principal && context.ip.isInRange(ip("10.0.0.0/8")) };

@id("locked-pages-stay")
forbid (principal, action == Action::"edit", resource)
when { resource.locked };
